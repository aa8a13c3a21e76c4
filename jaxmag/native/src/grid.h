// From coefficients to a grid and back: the native copy of OversampledGrid.
#pragma once

#include "fourier.h"
#include "recursion.h"

namespace jaxmag {
namespace {

// The sums of one order and parity, at Vectors vectors of rows. `weighted` is [lane, step, 2].
template <typename T, int Vectors>
void sum_degrees(const Expansion<T> e, Index order, Index parity, Index steps, Index vector,
                 const T* weighted) {
  const Index next = e.steps[order] * e.padded_rows;
  const T* table = e.of_order[order] + parity * next;
  for (Index lane = 0; lane < e.channels * e.terms; ++lane) {
    Vector<T> cosine[Vectors] = {}, sine[Vectors] = {};
    const T* row = table + vector * kLength<T>;
    for (Index step = 0; step < steps; ++step, row += e.padded_rows, weighted += 2) {
      // No prefetcher follows these short runs, so each asks for its like in the next table.
      for (int v = 0; v < Vectors; v += 64 / sizeof(Vector<T>)) fetch(row + v * kLength<T>, next);
      for (int v = 0; v < Vectors; ++v) {
        const Vector<T> legendre = load(row + v * kLength<T>);
        cosine[v] += legendre * weighted[0], sine[v] += legendre * weighted[1];
      }
    }
    for (int v = 0; v < Vectors; ++v) {
      T* to = fourier_terms(e, vector + v, lane, order) + 2 * parity * kLength<T>;
      store<T>(to, cosine[v]), store<T>(to + kLength<T>, sine[v]);
    }
  }
}

template <typename T>
void synthesise_order(const Expansion<T>& e, Index order, const T* coefficients, T* weighted) {
  const Index square = e.size * e.size, vectors = row_vectors(e);
  for (Index parity = 0; parity < 2; ++parity) {
    const Index steps = (e.size - order - parity + 1) / 2;
    for (Index channel = 0; channel < e.channels; ++channel) {
      for (Index step = 0, n = order + parity; step < steps; ++step, n += 2) {
        const T* pair = coefficients + 2 * channel * square + n * e.size + order;
        for (Index k = 0; k < e.terms; ++k) {
          T* to = weighted + 2 * ((channel * e.terms + k) * steps + step);
          const T factor = e.by_degree[k * e.size + n];
          to[0] = factor * pair[0], to[1] = factor * pair[square];
        }
      }
    }
    Index v = 0;
    for (; v + 4 <= vectors; v += 4) sum_degrees<T, 4>(e, order, parity, steps, v, weighted);
    for (; v + 2 <= vectors; v += 2) sum_degrees<T, 2>(e, order, parity, steps, v, weighted);
    for (; v < vectors; ++v) sum_degrees<T, 1>(e, order, parity, steps, v, weighted);
  }
}

// Steps degrees of one order, from degree n on. `gathered` is [lane, vector of rows, 2].
template <typename T, int Steps>
void sum_rows(const Expansion<T>& e, Index order, Index n, const T* table, const T* gathered,
              T* coefficients) {
  const Index square = e.size * e.size, vectors = row_vectors(e);
  for (Index channel = 0; channel < e.channels; ++channel) {
    Vector<T> totals[Steps][2] = {};
    for (Index k = 0; k < e.terms; ++k) {
      Vector<T> sums[Steps][2] = {};
      for (Index v = 0; v < vectors; ++v, gathered += 2 * kLength<T>) {
        const Vector<T> cosine = load(gathered), sine = load(gathered + kLength<T>);
        for (int s = 0; s < Steps; s += 64 / sizeof(Vector<T>)) {
          fetch(table, 2 * Steps * e.padded_rows + (v * Steps + s) * kLength<T>);
        }
        for (int s = 0; s < Steps; ++s) {
          const Vector<T> legendre = load(table + s * e.padded_rows + v * kLength<T>);
          sums[s][0] += legendre * cosine, sums[s][1] += legendre * sine;
        }
      }
      for (int s = 0; s < Steps; ++s) {
        const T factor = e.by_degree[k * e.size + n + 2 * s];
        totals[s][0] += sums[s][0] * factor, totals[s][1] += sums[s][1] * factor;
      }
    }
    for (int s = 0; s < Steps; ++s) {
      T* pair = coefficients + 2 * channel * square + (n + 2 * s) * e.size + order;
      pair[0] = sum_of<T>(totals[s][0]), pair[square] = sum_of<T>(totals[s][1]);
    }
  }
}

template <typename T>
void analyse_order(const Expansion<T>& e, Index order, T* coefficients, T* gathered) {
  for (Index parity = 0; parity < 2; ++parity) {
    T* to = gathered;
    for (Index lane = 0; lane < e.channels * e.terms; ++lane) {
      for (Index v = 0; v < row_vectors(e); ++v, to += 2 * kLength<T>) {
        const T* from = fourier_terms(e, v, lane, order) + 2 * parity * kLength<T>;
        __builtin_memcpy(to, from, 2 * sizeof(Vector<T>));
      }
    }
    const T* table = e.of_order[order] + parity * e.steps[order] * e.padded_rows;
    Index n = order + parity;
    for (; n + 6 < e.size; n += 8, table += 4 * e.padded_rows) {
      sum_rows<T, 4>(e, order, n, table, gathered, coefficients);
    }
    for (; n < e.size; n += 2, table += e.padded_rows) {
      sum_rows<T, 1>(e, order, n, table, gathered, coefficients);
    }
  }
}

// From waves [lane, column] to the grid's rows, Lanes lanes at a time.
template <typename T, int Lanes>
void write_rows(const Expansion<T> e, Index vector, const Complex<T>* waves, T* grid) {
  const Index first = vector * kLength<T>, count = least(kLength<T>, e.rows / 2 - first);
  const Index stride = (e.period + 1) * 2 * kLength<T>, line = e.columns * e.lanes;
  constexpr Index kColumns = 8;
  for (Index start = 0; start < e.columns; start += kColumns) {
    for (Index v = 0; v < 2 * count; ++v) {
      const Index row = v % 2 ? e.rows - 1 - first - v / 2 : first + v / 2;
      T* to = grid + row * line + start * e.lanes;
      for (Index column = start; column < least(start + kColumns, e.columns); ++column) {
        const Index wrapped = column < e.period ? column : column - e.period;
        const T* from = reinterpret_cast<const T*>(waves + wrapped) + v % 2 * kLength<T> + v / 2;
        for (Index lane = 0; lane < e.lanes; lane += Lanes, to += Lanes, from += Lanes * stride) {
          if constexpr (Lanes == 1) {
            *to = *from;
          } else {
            store<T, 4>(to,
                        Vector<T, 4>{from[0], from[stride], from[2 * stride], from[3 * stride]});
          }
        }
      }
    }
  }
}

// The adjoint, with the southern rows as the real parts.
template <typename T>
void read_rows(const Expansion<T> e, Index vector, const T* grid, Complex<T>* waves) {
  const Index first = vector * kLength<T>, count = least(kLength<T>, e.rows / 2 - first);
  const Index line = e.columns * e.lanes;
  Vector<T> is_row{};
  Index offsets[kLength<T>];
  for (Index v = 0; v < kLength<T>; ++v)
    is_row[v] = v < count, offsets[v] = least(v, count - 1) * line;
  for (Index column = 0; column < e.columns; ++column) {
    const T* north = grid + first * line + column * e.lanes;
    const T* south = grid + (e.rows - 1 - first) * line + column * e.lanes;
    for (Index lane = 0; lane < e.channels * e.terms; ++lane) {
      Complex<T> z{};
      for (int v = 0; v < kLength<T>; ++v) {
        z.re[v] = south[lane - offsets[v]], z.im[v] = north[lane + offsets[v]];
      }
      z.re *= is_row, z.im *= is_row;
      Complex<T>* to = waves + lane * (e.period + 1) + column;
      if (column < e.period) {
        *to = z;
      } else {
        to[-e.period] = to[-e.period] + z;
      }
    }
  }
}

// A northern row is the real part of a sequence, and its southern mirror the imaginary part.
template <typename T>
void synthesise_rows(const Expansion<T>& e, Index vector, T* grid, T* scratch) {
  const Index used = e.channels * e.terms, period = e.period;
  Complex<T>*spare = reinterpret_cast<Complex<T>*>(scratch), *waves = spare + period + 1;
  for (Index lane = 0; lane < used; ++lane) {
    Complex<T>* z = waves + lane * (period + 1);
    clear(z + e.size, period - 2 * e.size + 1);
    for (Index m = 0; m < e.size; ++m) {
      const auto* parts = reinterpret_cast<const Complex<T>*>(fourier_terms(e, vector, lane, m));
      const Complex<T> north = (parts[0] + parts[1]) * (T(1) / period);
      const Complex<T> south = (parts[0] - parts[1]) * (T(1) / period);
      if (m == 0) {
        z[0] = {north.re, south.re};
      } else {
        z[m] = {north.re + south.im, south.re - north.im};
        z[period - m] = {north.re - south.im, south.re + north.im};
      }
    }
    transform(period, e.roots, z, spare);
  }
  clear(waves + used * (period + 1), (e.lanes - used) * (period + 1));
  (e.lanes % 4 ? write_rows<T, 1> : write_rows<T, 4>)(e, vector, waves, grid);
}

// With the real and imaginary parts swapped, the same transform is its own adjoint.
template <typename T>
void analyse_rows(const Expansion<T>& e, Index vector, const T* grid, T* scratch) {
  const Index used = e.channels * e.terms, period = e.period;
  Complex<T>*spare = reinterpret_cast<Complex<T>*>(scratch), *waves = spare + period + 1;
  read_rows(e, vector, grid, waves);
  for (Index lane = 0; lane < used; ++lane) {
    Complex<T>* z = waves + lane * (period + 1);
    transform(period, e.roots, z, spare);
    for (Index m = 0; m < e.size; ++m) {
      const Complex<T> mirror = z[m ? period - m : 0];
      const Complex<T> sum = z[m] + mirror, difference = z[m] - mirror;
      const Complex<T> north{sum.im, -difference.re}, south{sum.re, difference.im};
      const T scale = T(m ? 1 : 0.5) / period;
      auto* parts = reinterpret_cast<Complex<T>*>(fourier_terms(e, vector, lane, m));
      parts[0] = (north + south) * scale, parts[1] = (north - south) * scale;
    }
  }
}

template <typename T>
Index room_for_rows(const Expansion<T>& e) {
  return (e.lanes + 1) * (e.period + 1) * 2 * kLength<T>;
}

// Neighbouring orders share cache lines of the coefficients, so a task takes several.
constexpr Index kOrdersPerTask = 8;

template <typename T, typename Task>
void for_each_order(const Workers& workers, const Expansion<T>& e, const Task& task) {
  const Index room = e.recursion.seeds ? room_for_recursion(e)
                                       : 2 * e.channels * e.terms * (e.size + e.padded_rows);
  const Index tasks = (e.size + kOrdersPerTask - 1) / kOrdersPerTask;
  in_parallel<T>(workers, tasks, room, [&](Index index, T* scratch) {
    const Index end = least(e.size, (index + 1) * kOrdersPerTask);
    for (Index order = index * kOrdersPerTask; order < end; ++order) task(order, scratch);
  });
}

template <typename T>
void synthesise(const Workers& workers, const Expansion<T>& e, const T* coefficients, T* grid) {
  for_each_order(workers, e, [&](Index m, T* room) {
    if constexpr (sizeof(T) == sizeof(double)) {
      if (e.recursion.seeds) return synthesise_by_recursion(e, m, coefficients, room);
    }
    synthesise_order(e, m, coefficients, room);
  });
  in_parallel<T>(workers, row_vectors(e), room_for_rows(e),
                 [&](Index vector, T* room) { synthesise_rows(e, vector, grid, room); });
}

template <typename T>
void analyse(const Workers& workers, const Expansion<T>& e, const T* grid, T* coefficients) {
  in_parallel<T>(workers, row_vectors(e), room_for_rows(e),
                 [&](Index vector, T* room) { analyse_rows(e, vector, grid, room); });
  clear(coefficients, 2 * e.channels * e.size * e.size);
  for_each_order(workers, e, [&](Index m, T* room) {
    if constexpr (sizeof(T) == sizeof(double)) {
      if (e.recursion.seeds) return analyse_by_recursion(e, m, coefficients, room);
    }
    analyse_order(e, m, coefficients, room);
  });
}

}  // namespace
}  // namespace jaxmag
