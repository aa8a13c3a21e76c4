// Legendre sums with no tables, one order at a time: the native copy of RecursiveSums.
//
// Vector lanes hold neighbouring rings. A run of degrees is made for a few vectors of rings, and
// stays in the first cache while every lane of the grid uses it.
#pragma once

#include "fourier_terms.h"

namespace jaxmag {
namespace {

constexpr int kRingVectors = 4;
// Even, so that every run begins with the same parity.
constexpr Index kRun = 4096 / JAXMAG_VECTOR_BYTES;

template <typename T>
constexpr Index kRings = kRingVectors * kLength<T>;

// Calls use(first step, count) once each run lies in `table`, as [step, ring].
template <typename T, typename Use>
INLINE void for_each_run(const Expansion<T>& e, Index order, Index ring, T* table, const Use& use) {
  const Recursion<T>& r = e.recursion;
  const T *seeds = r.seeds + order * r.rings + ring, *factors = r.steps + 2 * order * e.size;
  bool is_seeded = false;
  for (Index i = 0; i < kRings<T>; ++i) is_seeded |= seeds[i] != 0;
  if (!is_seeded) return;
  for (Index first = 0; first < e.size - order; first += kRun) {
    const Index count = least(kRun, e.size - order - first);
    Vector<T> axial[kRingVectors], square[kRingVectors], now[kRingVectors], before[kRingVectors];
    for (int v = 0; v < kRingVectors; ++v) {
      const Index at = v * kLength<T>;
      axial[v] = load(r.places + ring + at), square[v] = load(r.places + r.rings + ring + at);
      now[v] = load(first ? table + kRun * kRings<T> + at : seeds + at);
      before[v] = first ? load(table + (kRun - 1) * kRings<T> + at) : Vector<T>{};
    }
    for (Index j = 0; j < count; ++j) {
      for (int v = 0; v < kRingVectors; ++v) {
        store<T>(table + j * kRings<T> + v * kLength<T>, now[v]);
        const Vector<T> next = axial[v] * factors[2 * (first + j)] * now[v] - square[v] * before[v];
        before[v] = now[v], now[v] = next;
      }
    }
    for (int v = 0; v < kRingVectors; ++v)
      store<T>(table + count * kRings<T> + v * kLength<T>, now[v]);
    use(first, count);
  }
}

// One vector of each of four lines, which lie `stride` apart.
template <typename T>
INLINE void filter(const Recursion<T>& r, const T* from, Index stride, T* to, Index to_stride) {
  Vector<T> sums[4] = {};
  for (Index j = 0; j < r.tap_count; ++j) {
    for (int line = 0; line < 4; ++line) sums[line] += load(from + line * stride + j) * r.taps[j];
  }
  for (int line = 0; line < 4; ++line) store<T>(to + line * to_stride, sums[line]);
}

template <typename T>
Index room_for_recursion(const Expansion<T>& e) {
  const Index lanes = e.channels * e.terms, line = e.recursion.rings + e.recursion.tap_count;
  return (kRun + 1) * kRings<T> + 4 * (lanes + 1) * line +
         2 * e.size * (lanes + e.channels * kLength<T>);
}

template <typename T>
void synthesise_by_recursion(const Expansion<T> e, Index order, const T* coefficients, T* table) {
  const Index lanes = e.channels * e.terms, rings = e.recursion.rings, steps = e.size - order;
  // As [lane, parity, cos or sin, ring] and [lane, step, cos or sin].
  T *sums = table + (kRun + 1) * kRings<T>, *weighted = sums + 4 * lanes * rings;
  for (Index lane = 0; lane < lanes; ++lane) {
    for (Index j = 0, n = order; j < steps; ++j, ++n) {
      const T* pair = coefficients + (lane / e.terms * 2 * e.size + n) * e.size + order;
      const T factor = e.by_degree[lane % e.terms * e.size + n] *
                       e.recursion.steps[2 * (order * e.size + j) + 1];
      T* to = weighted + 2 * (lane * steps + j);
      to[0] = factor * pair[0], to[1] = factor * pair[e.size * e.size];
    }
  }
  clear(sums, 4 * lanes * rings);
  for (Index ring = 0; ring < rings; ring += kRings<T>) {
    for_each_run(e, order, ring, table, [&](Index first, Index count) {
      for (Index line = 0; line < 2 * lanes; ++line) {
        const T* pairs = weighted + 2 * (line / 2 * steps + first);
        Vector<T> cosine[kRingVectors] = {}, sine[kRingVectors] = {};
        for (Index j = line % 2; j < count; j += 2) {
          for (int v = 0; v < kRingVectors; ++v) {
            const Vector<T> legendre = load(table + j * kRings<T> + v * kLength<T>);
            cosine[v] += legendre * pairs[2 * j], sine[v] += legendre * pairs[2 * j + 1];
          }
        }
        for (int v = 0; v < kRingVectors; ++v) {
          T* to = sums + 2 * line * rings + ring + v * kLength<T>;
          store<T>(to, load(to) + cosine[v]), store<T>(to + rings, load(to + rings) + sine[v]);
        }
      }
    });
  }
  for (Index lane = 0; lane < lanes; ++lane) {
    for (Index v = 0; v < row_vectors(e); ++v) {
      filter(e.recursion, sums + 4 * lane * rings + v * kLength<T>, rings,
             fourier_terms(e, v, lane, order), kLength<T>);
    }
  }
}

// The filter is symmetric, so its adjoint is itself, on rows with zeros around them.
template <typename T>
void filter_back(const Expansion<T>& e, Index order, T* rows, T* sums) {
  const Recursion<T>& r = e.recursion;
  const Index stride = r.rings + r.tap_count;
  clear(rows, 4 * stride);
  for (Index lane = 0; lane < e.channels * e.terms; ++lane) {
    for (Index v = 0; v < row_vectors(e); ++v) {
      for (Index line = 0; line < 4; ++line) {
        store<T>(rows + line * stride + r.tap_count - 1 + v * kLength<T>,
                 load(fourier_terms(e, v, lane, order) + line * kLength<T>));
      }
    }
    for (Index ring = 0; ring < r.rings; ring += kLength<T>) {
      filter(r, rows + ring, stride, sums + 4 * lane * r.rings + ring, r.rings);
    }
  }
}

template <typename T>
void analyse_by_recursion(const Expansion<T> e, Index order, T* coefficients, T* table) {
  const Index lanes = e.channels * e.terms, rings = e.recursion.rings, steps = e.size - order;
  // The totals are vectors, as [channel, step, cos or sin].
  T *sums = table + (kRun + 1) * kRings<T>, *totals = sums + 4 * lanes * rings;
  filter_back(e, order, totals, sums);
  clear(totals, 2 * e.channels * steps * kLength<T>);
  for (Index ring = 0; ring < rings; ring += kRings<T>) {
    for_each_run(e, order, ring, table, [&](Index first, Index count) {
      for (Index line = 0; line < 2 * lanes; ++line) {
        Vector<T> cosine[kRingVectors], sine[kRingVectors];
        for (int v = 0; v < kRingVectors; ++v) {
          const T* from = sums + 2 * line * rings + ring + v * kLength<T>;
          cosine[v] = load(from), sine[v] = load(from + rings);
        }
        const T* radial = e.by_degree + line / 2 % e.terms * e.size + order + first;
        T* own = totals + 2 * (line / 2 / e.terms * steps + first) * kLength<T>;
        for (Index j = line % 2; j < count; j += 2) {
          Vector<T> g{}, h{};
          for (int v = 0; v < kRingVectors; ++v) {
            const Vector<T> legendre = load(table + j * kRings<T> + v * kLength<T>);
            g += legendre * cosine[v], h += legendre * sine[v];
          }
          T* to = own + 2 * j * kLength<T>;
          const T factor = radial[j];
          store<T>(to, load(to) + g * factor),
              store<T>(to + kLength<T>, load(to + kLength<T>) + h * factor);
        }
      }
    });
  }
  for (Index channel = 0; channel < e.channels; ++channel) {
    for (Index j = 0; j < steps; ++j, totals += 2 * kLength<T>) {
      T* pair = coefficients + (2 * channel * e.size + order + j) * e.size + order;
      const T scale = e.recursion.steps[2 * (order * e.size + j) + 1];
      pair[0] = scale * sum_of<T>(load(totals));
      pair[e.size * e.size] = scale * sum_of<T>(load(totals + kLength<T>));
    }
  }
}

}  // namespace
}  // namespace jaxmag
