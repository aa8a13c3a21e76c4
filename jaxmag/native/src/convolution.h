// One real grid convolved with several even kernels: the native copy of PlaneConvolution.
//
// Two planes go through one complex transform, as its real and imaginary parts. Rows that are zero
// or not wanted are skipped. A transform's inverse is the same transform, read backwards.
#pragma once

#include "fourier.h"

namespace jaxmag {
namespace {

// A strip is a vector of wavenumbers along the rows, and the next strip has their negatives.
template <typename T>
INLINE Index strips(const Planes<T>& c) {
  return 2 * ((c.columns / 2 + kLength<T>) / kLength<T>);
}

template <typename T>
INLINE Index first_wavenumber(const Planes<T>& c, Index strip) {
  return least(strip / 2 * kLength<T>, c.columns / 2 + 1 - kLength<T>);
}

INLINE Index backwards(Index index, Index period) { return index ? period - index : 0; }

// The source or the targets, and the transforms of their rows as [pair, strip, row].
template <typename T>
struct Side {
  Window window;
  Index planes;
  T* values;
  Complex<T>* waves;

  Index pairs() const { return (planes + 1) / 2; }
  Index row_vectors() const { return (window.rows + kLength<T> - 1) / kLength<T>; }
};

// Between a side's values and its waves, for one vector of rows.
template <typename T, bool IsInverse>
void transform_rows(const Planes<T> c, const Side<T> side, Index task, Complex<T>* x) {
  constexpr int V = kLength<T>;
  const Window w = side.window;
  const Index pair = task / side.row_vectors(), first = task % side.row_vectors() * V;
  const Index count = least(V, w.rows - first), parts = least(2, side.planes - 2 * pair);
  T* line = reinterpret_cast<T*>(x);
  const auto exchange_values = [&] {
    for (Index part = 0; part < parts; ++part) {
      T* values = side.values + ((2 * pair + part) * w.rows + first) * w.columns;
      for (Index column = 0; column < w.columns; ++column) {
        const Index at = w.first_column + column;
        T* lanes = line + (2 * (IsInverse ? backwards(at, c.columns) : at) + part) * V;
        for (Index r = 0; r < count; ++r) {
          T& value = values[r * w.columns + column];
          IsInverse ? value = lanes[r] : lanes[r] = value;
        }
      }
    }
  };
  const auto exchange_waves = [&] {
    for (Index strip = 0; strip < strips(c); ++strip) {
      T* waves = reinterpret_cast<T*>(side.waves + (pair * strips(c) + strip) * w.rows + first);
      for (Index ahead = 0; ahead < 2 * V * V; ahead += 8) fetch(waves, 2 * V * w.rows + ahead);
      for (int v = 0; v < V; ++v) {
        const Index number = first_wavenumber(c, strip) + v;
        T* lanes = line + 2 * V * (strip % 2 ? backwards(number, c.columns) : number);
        for (Index r = 0; r < count; ++r) {
          for (int part = 0; part < 2 * V; part += V) {
            T& wave = waves[2 * V * r + part + v];
            IsInverse ? lanes[part + r] = wave : wave = lanes[part + r];
          }
        }
      }
    }
  };
  if (!IsInverse || count < V) clear(line, 2 * V * c.columns);
  IsInverse ? exchange_waves() : exchange_values();
  transform(c.columns, c.column_roots, x, x + c.columns);
  IsInverse ? exchange_values() : exchange_waves();
}

// Down the columns of one strip, through the kernels and back.
template <typename T, bool IsAdjoint>
void filter_strip(const Planes<T> c, const Side<T> source, const Side<T> targets, Index strip,
                  Complex<T>* whole) {
  Complex<T>*own = whole + c.rows, *spare = own + c.rows;
  const auto waves = [&](const Side<T>& side, Index pair) {
    return side.waves + (pair * strips(c) + strip) * side.window.rows;
  };
  const auto read = [&](const Side<T>& side, Index pair, Complex<T>* x) {
    clear(reinterpret_cast<T*>(x), 2 * kLength<T> * c.rows);
    const Complex<T>* from = waves(side, pair);
    for (Index row = 0; row < side.window.rows; ++row) x[side.window.first_row + row] = from[row];
    transform(c.rows, c.row_roots, x, spare);
  };
  const auto write = [&](const Side<T>& side, Index pair, Complex<T>* x) {
    transform(c.rows, c.row_roots, x, spare);
    Complex<T>* to = waves(side, pair);
    for (Index row = 0; row < side.window.rows; ++row)
      to[row] = x[backwards(side.window.first_row + row, c.rows)];
  };
  const Index width = c.columns / 2 + 1, area = width * (c.rows / 2 + 1);
  const T scale = T(1) / T(c.rows * c.columns);
  IsAdjoint ? clear(reinterpret_cast<T*>(whole), 2 * kLength<T> * c.rows) : read(source, 0, whole);
  for (Index pair = 0; pair < targets.pairs(); ++pair) {
    if (IsAdjoint) read(targets, pair, own);
    const T* spectrum = c.spectra + 2 * pair * area + first_wavenumber(c, strip);
    const bool is_full = 2 * pair + 1 < targets.planes;
    for (Index row = 0; row < c.rows; ++row) {
      const T* at = spectrum + least(row, c.rows - row) * width;
      fetch(at, 12 * width), fetch(at, area + 12 * width);
      const Vector<T> re = scale * load(at), im = is_full ? scale * load(at + area) : Vector<T>{};
      const Complex<T> z = IsAdjoint ? own[row] : whole[row];
      if (IsAdjoint) {
        whole[row] = whole[row] + Complex<T>{z.re * re + z.im * im, z.im * re - z.re * im};
      } else {
        own[row] = {z.re * re - z.im * im, z.im * re + z.re * im};
      }
    }
    if (!IsAdjoint) write(targets, pair, own);
  }
  if (IsAdjoint) write(source, 0, whole);
}

template <typename T, bool IsAdjoint>
void convolve(const Workers& workers, const Planes<T>& c, const T* from, T* to) {
  Complex<T>* waves = reinterpret_cast<Complex<T>*>(c.waves);
  T* given = const_cast<T*>(from);
  const Side<T> source{c.source, 1, IsAdjoint ? to : given, waves};
  const Side<T> targets{c.target, c.planes, IsAdjoint ? given : to,
                        waves + strips(c) * c.source.rows};
  const Side<T>&first = IsAdjoint ? targets : source, &last = IsAdjoint ? source : targets;
  const Index for_rows = 4 * kLength<T> * c.columns, for_columns = 6 * kLength<T> * c.rows;
  in_parallel<T>(workers, first.pairs() * first.row_vectors(), for_rows, [&](Index task, T* room) {
    transform_rows<T, false>(c, first, task, reinterpret_cast<Complex<T>*>(room));
  });
  in_parallel<T>(workers, strips(c) / 2, for_columns, [&](Index task, T* room) {
    for (Index strip = 2 * task; strip < 2 * task + 2; ++strip)
      filter_strip<T, IsAdjoint>(c, source, targets, strip, reinterpret_cast<Complex<T>*>(room));
  });
  in_parallel<T>(workers, last.pairs() * last.row_vectors(), for_rows, [&](Index task, T* room) {
    transform_rows<T, true>(c, last, task, reinterpret_cast<Complex<T>*>(room));
  });
}

}  // namespace
}  // namespace jaxmag
