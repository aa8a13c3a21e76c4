// A matrix with equally many entries in each row: the native copy of SparseRows.
#pragma once

#include "simd.h"

namespace jaxmag {
namespace {

constexpr Index kEntriesPerTask = 1 << 15, kWidestDenseRow = 128;

// Depth is 0 where it is known only at run time.
template <typename T, typename Kept, int Depth>
void gather_rows(const Sparse<T> s, const Kept* entries, Index first, Index end, const T* vector,
                 T* values) {
  const Index depth = Depth ? Depth : s.depth;
  for (Index row = first * s.channels; row < end * s.channels; ++row) {
    const std::int32_t* index = s.index + (s.channels == 1 ? row : row / s.channels) * s.width;
    const Kept* entry = entries + row * s.width * depth;
    const auto term = [&](Index k) {
      T sum = entry[k * depth] * vector[index[k] * depth];
      for (Index d = 1; d < depth; ++d) sum += entry[k * depth + d] * vector[index[k] * depth + d];
      return sum;
    };
    // Separate sums do not wait for each other.
    T sums[4] = {};
    Index k = 0;
    for (; k + 4 <= s.width; k += 4) {
      for (Index j = 0; j < 4; ++j) sums[j] += term(k + j);
    }
    for (; k < s.width; ++k) sums[0] += term(k);
    values[row] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
}

template <typename T, typename Kept, int Depth>
void scatter_rows(const Sparse<T> s, const Kept* entries, Index first, Index end, const T* values,
                  T* vector) {
  const Index depth = Depth ? Depth : s.depth;
  for (Index row = first * s.channels; row < end * s.channels; ++row) {
    const std::int32_t* index = s.index + (s.channels == 1 ? row : row / s.channels) * s.width;
    const Kept* entry = entries + row * s.width * depth;
    const T value = values[row];
    for (Index k = 0; k < s.width; ++k) {
      for (Index d = 0; d < depth; ++d)
        vector[index[k] * depth + d] += entry[k * depth + d] * value;
    }
  }
}

// Channels that share a row's columns read or write them once, and are dense in between.
template <typename T, bool IsAdjoint, typename Kept>
void visit_dense_rows(const Sparse<T> s, const Kept* entries, Index first, Index end, const T* from,
                      T* to) {
  constexpr Index kSums = 8;
  T own[kWidestDenseRow];
  for (Index row = first; row < end; ++row) {
    const std::int32_t* index = s.index + row * s.width;
    for (Index k = 0; k < s.width; ++k) own[k] = IsAdjoint ? 0 : from[index[k]];
    for (Index at = row * s.channels; at < (row + 1) * s.channels; ++at) {
      const Kept* entry = entries + at * s.width;
      if (IsAdjoint) {
        const T value = from[at];
        for (Index k = 0; k < s.width; ++k) own[k] += entry[k] * value;
        continue;
      }
      T sums[kSums] = {};
      Index k = 0;
      for (; k + kSums <= s.width; k += kSums) {
#pragma GCC unroll 1
        for (Index j = 0; j < kSums; ++j) sums[j] += entry[k + j] * own[k + j];
      }
      T sum =
          ((sums[0] + sums[1]) + (sums[2] + sums[3])) + ((sums[4] + sums[5]) + (sums[6] + sums[7]));
      for (; k < s.width; ++k) sum += entry[k] * own[k];
      to[at] = sum;
    }
    for (Index k = 0; IsAdjoint && k < s.width; ++k) to[index[k]] += own[k];
  }
}

// The usual depths get unrolled loops.
template <typename T, bool IsAdjoint, typename Kept>
void visit_rows(const Sparse<T>& s, const Kept* entries, Index first, Index end, const T* from,
                T* to) {
  if (s.depth == 1 && s.channels > 3 && s.width <= kWidestDenseRow)
    return visit_dense_rows<T, IsAdjoint>(s, entries, first, end, from, to);
  const auto scatters = s.depth == 1   ? scatter_rows<T, Kept, 1>
                        : s.depth == 3 ? scatter_rows<T, Kept, 3>
                                       : scatter_rows<T, Kept, 0>;
  const auto gathers = s.depth == 1   ? gather_rows<T, Kept, 1>
                       : s.depth == 3 ? gather_rows<T, Kept, 3>
                                      : gather_rows<T, Kept, 0>;
  (IsAdjoint ? scatters : gathers)(s, entries, first, end, from, to);
}

template <typename T, bool IsAdjoint>
void visit_rows(const Sparse<T>& s, Index first, Index end, const T* from, T* to) {
  if (s.whole_entries) return visit_rows<T, IsAdjoint>(s, s.whole_entries, first, end, from, to);
  s.entries.full ? visit_rows<T, IsAdjoint>(s, s.entries.full, first, end, from, to)
                 : visit_rows<T, IsAdjoint>(s, s.entries.rounded, first, end, from, to);
}

template <typename T>
void gather(const Workers& workers, const Sparse<T>& s, const T* vector, T* values) {
  const Index rows = 1 + kEntriesPerTask / (s.channels * s.width * s.depth);
  in_parallel<T>(workers, (s.rows + rows - 1) / rows, 0, [&](Index task, T*) {
    visit_rows<T, false>(s, task * rows, least(s.rows, (task + 1) * rows), vector, values);
  });
}

// Each share of the rows has a result of its own, and these are added in a fixed order.
template <typename T>
void scatter(const Workers& workers, const Sparse<T>& s, const T* values, T* vector) {
  const Index size = s.columns * s.depth;
  in_parallel<T>(workers, s.shares, 0, [&](Index share, T*) {
    T* own = share ? s.spare + (share - 1) * size : vector;
    clear(own, size);
    visit_rows<T, true>(s, s.rows * share / s.shares, s.rows * (share + 1) / s.shares, values, own);
  });
  for (Index share = 1; share < s.shares; ++share) {
    for (Index i = 0; i < size; ++i) vector[i] += s.spare[(share - 1) * size + i];
  }
}

}  // namespace
}  // namespace jaxmag
