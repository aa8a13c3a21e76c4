// From a grid to points and back: the native copy of SortedInterpolation.
//
// Points go in blocks. Their weights are made with one point in each vector lane, and the grid is
// then read with one channel and radial term in each lane.
#pragma once

#include "simd.h"

namespace jaxmag {
namespace {

constexpr Index kBlock = 64;

// A block's weights, each [..., point], and the values of its points' lanes as [point, lane].
// Blocks and plans are passed by value, or every vector store would make them be read again.
template <typename T>
struct Block {
  static Index room(const Points<T>& p) {
    return kBlock * (2 * p.width + p.terms + p.series_length + 7 + p.channels + p.lanes);
  }

  Block(const Points<T>& p, T* scratch)
      : by_row(scratch),
        by_column(by_row + kBlock * p.width),
        radial(by_column + kBlock * p.width),
        chebyshev(radial + kBlock * p.terms),
        place(chebyshev + kBlock * p.series_length),
        frames(place + kBlock * 3),
        values(frames + kBlock * 4),
        lanes(values + kBlock * p.channels) {
    clear(place, kBlock * (7 + p.channels + p.lanes));
  }

  T *by_row, *by_column, *radial, *chebyshev, *place, *frames, *values, *lanes;
};

// Turn a node's (cos, sin) on to the point. Half a cell is below 0.07, where the series are exact.
template <typename T>
INLINE void turn(T* frame, Vector<T> angle) {
  const Vector<T> square = angle * angle;
  Vector<T> cosine = T(1) - square * T(1.0 / 56), sine = T(1) - square * T(1.0 / 72);
  for (int n = 6; n > 0; n -= 2) {
    cosine = T(1) - square * T(1.0 / (n * (n - 1))) * cosine;
    sine = T(1) - square * T(1.0 / (n * (n + 1))) * sine;
  }
  sine *= angle;
  const Vector<T> c = load(frame), s = load(frame + kBlock);
  store<T>(frame, c * cosine - s * sine);
  store<T>(frame + kBlock, s * cosine + c * sine);
}

// Several vectors of points at once, since each one's sums would wait on themselves.
template <typename T>
void weigh_radially(const Points<T> p, const Block<T> b, Index count) {
  constexpr int kVectors = 4;
  for (Index i = 0; i < count; i += kVectors * kLength<T>) {
    Vector<T> height[kVectors], before[kVectors], now[kVectors];
    for (int v = 0; v < kVectors; ++v) {
      before[v] = height[v] = load(b.place + 2 * kBlock + i + v * kLength<T>);
      now[v] = Vector<T>{} + T(1);
    }
    for (Index j = 0; j < p.series_length; ++j) {
      for (int v = 0; v < kVectors; ++v) {
        store<T>(b.chebyshev + j * kBlock + i + v * kLength<T>, now[v]);
        const Vector<T> next = (height[v] + height[v]) * now[v] - before[v];
        before[v] = now[v], now[v] = next;
      }
    }
    for (Index k = 0; k < p.terms; ++k) {
      Vector<T> sums[kVectors] = {};
      for (Index j = 0; j < p.series_length; ++j) {
        const T factor = p.series[j * p.terms + k];
        for (int v = 0; v < kVectors; ++v) {
          sums[v] += load(b.chebyshev + j * kBlock + i + v * kLength<T>) * factor;
        }
      }
      for (int v = 0; v < kVectors; ++v)
        store<T>(b.radial + k * kBlock + i + v * kLength<T>, sums[v]);
    }
  }
}

template <typename T, typename Kept>
INLINE void read_places(const Points<T> p, const Block<T> b, const Kept* from, Index count) {
  for (Index axis = 0; axis < 3; ++axis, from += p.count) {
    T* to = b.place + axis * kBlock;
    Index i = 0;
    for (; i + kLength<T> <= count; i += kLength<T>) {
      store<T>(to + i, __builtin_convertvector((load<Kept, kLength<T>>(from + i)), Vector<T>));
      __builtin_prefetch(from + i + count);
    }
    for (; i < count; ++i) to[i] = from[i];
  }
}

// Width is 0 where it is known only at run time.
template <typename T, int Width>
void weigh(const Points<T> p, const Block<T> b, Index first, Index count) {
  const Index width = Width ? Width : p.width;
  p.place.full ? read_places(p, b, p.place.full + first, count)
               : read_places(p, b, p.place.rounded + first, count);
  for (Index i = 0; p.row_frames && i < count; ++i) {
    const std::uint16_t* node = p.node + 2 * (first + i);
    for (Index part = 0; part < 2; ++part) {
      b.frames[part * kBlock + i] = p.row_frames[2 * node[0] + part];
      b.frames[(2 + part) * kBlock + i] = p.column_frames[2 * node[1] + part];
    }
  }
  for (Index i = 0; i < count; i += kLength<T>) {
    for (Index axis = 0; axis < 2; ++axis) {
      // The kernel is even, so the pieces on its two sides share their even and odd parts.
      const Vector<T> x = load(b.place + axis * kBlock + i), square = x * x;
      Vector<T> even[kWidestKernel / 2], odd[kWidestKernel / 2];
      for (Index j = 0; j < (width + 1) / 2; ++j) even[j] = odd[j] = Vector<T>{};
      for (Index power = p.piece_length - 2; power >= 0; power -= 2) {
        for (Index j = 0; j < (width + 1) / 2; ++j) {
          even[j] = even[j] * square + p.pieces[power * width + j];
          odd[j] = odd[j] * square + p.pieces[(power + 1) * width + j];
        }
      }
      T* weights = (axis ? b.by_column : b.by_row) + i;
      for (Index j = 0; j < (width + 1) / 2; ++j) {
        store<T>(weights + j * kBlock, even[j] + x * odd[j]);
        store<T>(weights + (width - 1 - j) * kBlock, even[j] - x * odd[j]);
      }
      if (p.row_frames) turn(b.frames + 2 * axis * kBlock + i, x * p.half_cell);
    }
  }
  weigh_radially(p, b, count);
}

// From (x, y, z) to (r, theta, phi), or back.
template <typename T, bool IsAdjoint>
void rotate(const Block<T> b, Index count) {
  for (Index i = 0; i < count; i += kLength<T>) {
    const T* frame = b.frames + i;
    const Vector<T> cos_theta = load(frame), sin_theta = load(frame + kBlock);
    const Vector<T> cos_phi = load(frame + 2 * kBlock), sin_phi = load(frame + 3 * kBlock);
    T* v = b.values + i;
    const Vector<T> first = load(v), second = load(v + kBlock), third = load(v + 2 * kBlock);
    if (IsAdjoint) {
      const Vector<T> outward = sin_theta * first + cos_theta * second;
      store<T>(v, cos_phi * outward - sin_phi * third);
      store<T>(v + kBlock, sin_phi * outward + cos_phi * third);
      store<T>(v + 2 * kBlock, cos_theta * first - sin_theta * second);
    } else {
      const Vector<T> outward = cos_phi * first + sin_phi * second;
      store<T>(v, sin_theta * outward + cos_theta * third);
      store<T>(v + kBlock, cos_theta * outward - sin_theta * third);
      store<T>(v + 2 * kBlock, cos_phi * second - sin_phi * first);
    }
  }
}

// Points `first` to `end` of a block share a patch. Some of its rows are summed in registers.
template <typename T, int Width, int Length, int Row = 0>
INLINE void spread_run(const Block<T> b, Index first, Index end, const T* own, Index lanes,
                       T* patch, Index line) {
  constexpr int kRegisters = JAXMAG_VECTOR_BYTES == 64 ? 25 : 10;
  constexpr int kRows = Width - Row < kRegisters / Width ? Width - Row : kRegisters / Width;
  Vector<T, Length> sums[kRows][Width] = {};
  for (Index i = first; i < end; ++i) {
    const Vector<T, Length> value = load<T, Length>(own + i * lanes);
#pragma GCC unroll 8
    for (int r = 0; r < kRows; ++r) {
      const Vector<T, Length> part = value * b.by_row[(Row + r) * kBlock + i];
#pragma GCC unroll 8
      for (int j = 0; j < Width; ++j) sums[r][j] += part * b.by_column[j * kBlock + i];
    }
  }
#pragma GCC unroll 8
  for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 8
    for (int j = 0; j < Width; ++j) {
      T* to = patch + (Row + r) * line + j * lanes;
      store<T, Length>(to, load<T, Length>(to) + sums[r][j]);
    }
  }
  if constexpr (Row + kRows < Width)
    spread_run<T, Width, Length, Row + kRows>(b, first, end, own, lanes, patch, line);
}

// Each point's patch of nodes, from `lane` on, in vectors as long as the lanes allow.
template <typename T, int Width, bool IsAdjoint, int Length = kLength<T>>
void visit_patches(const Points<T> p, const Block<T> b, Index first, Index count, T* grid,
                   const T* values, Index lane = 0) {
  const Index width = Width ? Width : p.width, lanes = p.lanes, line = p.columns * lanes;
  const Index end = lanes - (lanes - lane) % Length;
  const std::uint16_t* node = p.node + 2 * first;
  for (Index i = 0, run = 0; i < count && lane < end; ++i, node += 2) {
    // The values lie in the caller's order, so nearly each one would miss the cache.
    const Index ahead = least(first + i + (IsAdjoint ? count : 0), p.count - 1);
    const T* wanted = values + p.index[ahead] * p.channels;
    __builtin_prefetch(wanted, !IsAdjoint, 2),
        __builtin_prefetch(wanted + p.channels - 1, !IsAdjoint, 2);
    const Index coming = least(node[1] + width + 1, p.columns - 1);
    const T* unread = grid + (node[0] + (i & 1) * (width - 1)) * line + coming * lanes;
    if constexpr (IsAdjoint && Width > 0) {
      const bool goes_on = i + 1 < count && node[0] == node[2] && node[1] == node[3];
      for (Index l = lane; l < end; l += Length) __builtin_prefetch(unread + l);
      if (goes_on) continue;
      T* patch = grid + node[0] * line + node[1] * lanes;
      for (Index l = lane; l < end; l += Length)
        spread_run<T, Width, Length>(b, run, i + 1, b.lanes + l, lanes, patch + l, line);
      run = i + 1;
      continue;
    }
    Vector<T, Length> across[kWidestKernel];
    for (Index j = 0; j < width; ++j) across[j] = b.by_column[j * kBlock + i] - Vector<T, Length>{};
    for (Index l = lane; l < end; l += Length) {
      T *row = grid + node[0] * line + node[1] * lanes + l, *own = b.lanes + i * lanes + l;
      __builtin_prefetch(unread + l);
      Vector<T, Length> value{};
      if (IsAdjoint) value = load<T, Length>(own);
      for (Index r = 0; r < width; ++r, row += line) {
        if (IsAdjoint) {
          const Vector<T, Length> part = value * b.by_row[r * kBlock + i];
          for (Index j = 0; j < width; ++j) {
            store<T, Length>(row + j * lanes, load<T, Length>(row + j * lanes) + across[j] * part);
          }
        } else {
          Vector<T, Length> part = across[0] * load<T, Length>(row);
          for (Index j = 1; j < width; ++j) part += across[j] * load<T, Length>(row + j * lanes);
          value += part * b.by_row[r * kBlock + i];
        }
      }
      if (!IsAdjoint) store<T, Length>(own, value);
    }
  }
  if constexpr (Length > 1) {
    if (end < lanes)
      visit_patches<T, Width, IsAdjoint, Length / 2>(p, b, first, count, grid, values, end);
  }
}

// Between the lanes and the channels, through the radial weights.
template <typename T, bool IsAdjoint>
void combine_terms(const Points<T> p, const Block<T> b, Index count) {
  const Index lanes = p.lanes;
  for (Index i = 0; i < count; i += kLength<T>) {
    for (Index channel = 0; channel < p.channels; ++channel) {
      T *value = b.values + channel * kBlock + i, *own = b.lanes + i * lanes + channel * p.terms;
      Vector<T> sum = IsAdjoint ? load(value) : Vector<T>{};
      for (Index k = 0; k < p.terms; ++k) {
        Vector<T> part = load(b.radial + k * kBlock + i);
        if (IsAdjoint) {
          part *= sum;
          for (int v = 0; v < kLength<T>; ++v) own[v * lanes + k] = part[v];
        } else {
          Vector<T> term{};
          for (int v = 0; v < kLength<T>; ++v) term[v] = own[v * lanes + k];
          sum += part * term;
        }
      }
      if (!IsAdjoint) store<T>(value, sum);
    }
  }
}

template <typename T, int Width, bool IsAdjoint>
void visit_tile(const Points<T>& p, Index tile, T* scratch, T* grid, T* values) {
  const Index start = tile ? p.tile_ends[tile - 1] : 0, end = p.tile_ends[tile];
  if (start == end) return;
  const Block<T> b(p, scratch);
  const Index channels = p.channels;
  for (Index first = start; first < end; first += kBlock) {
    const Index count = least(kBlock, end - first);
    const std::int32_t* index = p.index + first;
    weigh<T, Width>(p, b, first, count);
    if (IsAdjoint) {
      for (Index c = 0; c < channels; ++c) {
        for (Index i = 0; i < count; ++i)
          b.values[c * kBlock + i] = values[index[i] * channels + c];
      }
      if (p.row_frames) rotate<T, true>(b, count);
      combine_terms<T, true>(p, b, count);
      visit_patches<T, Width, true>(p, b, first, count, grid, values);
    } else {
      visit_patches<T, Width, false>(p, b, first, count, grid, values);
      combine_terms<T, false>(p, b, count);
      if (p.row_frames) rotate<T, false>(b, count);
      for (Index c = 0; c < channels; ++c) {
        for (Index i = 0; i < count; ++i)
          values[index[i] * channels + c] = b.values[c * kBlock + i];
      }
    }
  }
}

// The usual widths get unrolled loops.
template <typename T, bool IsAdjoint>
auto tile_visitor(Index width) {
  switch (width) {
    case 4:
      return visit_tile<T, 4, IsAdjoint>;
    case 5:
      return visit_tile<T, 5, IsAdjoint>;
    case 6:
      return visit_tile<T, 6, IsAdjoint>;
    case 7:
      return visit_tile<T, 7, IsAdjoint>;
    case 8:
      return visit_tile<T, 8, IsAdjoint>;
    default:
      return visit_tile<T, 0, IsAdjoint>;
  }
}

template <typename T>
void interpolate(const Workers& workers, const Points<T>& p, const T* grid, T* values) {
  const auto visit = tile_visitor<T, false>(p.width);
  in_parallel<T>(workers, p.bands * p.sectors, Block<T>::room(p), [&](Index tile, T* scratch) {
    visit(p, tile, scratch, const_cast<T*>(grid), values);
  });
}

// A tile's patches reach only into its neighbours. So tiles two apart can run together, and the
// sums come out the same on any number of threads.
template <typename T>
void spread(const Workers& workers, const Points<T>& p, const T* values, T* grid) {
  const auto visit = tile_visitor<T, true>(p.width);
  const Index line = p.columns * p.lanes;
  in_parallel<T>(workers, p.rows, 0, [&](Index row, T*) { clear(grid + row * line, line); });
  for (Index colour = 0; colour < 4; ++colour) {
    const Index band = colour / 2, sector = colour % 2, sectors = (p.sectors - sector + 1) / 2;
    const Index tiles = (p.bands - band + 1) / 2 * sectors;
    in_parallel<T>(workers, tiles, Block<T>::room(p), [&](Index task, T* scratch) {
      const Index tile = (band + task / sectors * 2) * p.sectors + sector + task % sectors * 2;
      visit(p, tile, scratch, grid, const_cast<T*>(values));
    });
  }
}

}  // namespace
}  // namespace jaxmag
