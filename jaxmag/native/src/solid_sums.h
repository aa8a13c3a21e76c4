// Solid harmonics by recursion, with no tables: the native copy of SolidSums.
//
// Each vector lane holds a point. The expansions lie as [order, channel, degree, cos or sin].
#pragma once

#include "simd.h"

namespace jaxmag {
namespace {

// The recurrence waits on itself, so this many vectors of points run side by side.
constexpr int kSideBySide = 4;

// A block of points, and ratio^m (cos, sin)(m phi) P(m, m) at them as a size and a phase.
template <typename T>
struct Sectoral {
  static constexpr Index kPoints = kSideBySide * kLength<T>;
  Vector<T> z[kSideBySide], square[kSideBySide], from_axis[kSideBySide], turn[2][kSideBySide];
  Vector<T> size[kSideBySide], phase[2][kSideBySide];

  Sectoral(const Solids<T>& s, Index first) {
    for (Index i = 0; i < kPoints; ++i) {
      const T* place = s.places + 3 * least(first + i, s.count - 1);
      const T across = place[0] * place[0] + place[1] * place[1], root = __builtin_sqrt(across);
      const Index v = i / kLength<T>, lane = i % kLength<T>;
      z[v][lane] = place[2], square[v][lane] = across + place[2] * place[2];
      from_axis[v][lane] = root, size[v][lane] = phase[0][v][lane] = 1, phase[1][v][lane] = 0;
      turn[0][v][lane] = root > 0 ? place[0] / root : 1;
      turn[1][v][lane] = root > 0 ? place[1] / root : 0;
    }
  }

  INLINE void raise_order(T growth) {
    for (int v = 0; v < kSideBySide; ++v) {
      const Vector<T> cosine = phase[0][v], sine = phase[1][v];
      size[v] *= from_axis[v] * growth;
      phase[0][v] = cosine * turn[0][v] - sine * turn[1][v];
      phase[1][v] = cosine * turn[1][v] + sine * turn[0][v];
    }
  }

  // ratio^n P(n, m) as [degree, point], for the degrees from m on.
  INLINE void recur(const Solids<T>& s, Index m, T* legendre) const {
    Vector<T> before[kSideBySide] = {}, now[kSideBySide];
    for (int v = 0; v < kSideBySide; ++v) now[v] = size[v];
    for (Index n = m; n < s.size; ++n) {
      const T* factors = s.recurrence + 2 * (m * s.size + least(n + 1, s.size - 1));
      for (int v = 0; v < kSideBySide; ++v) {
        store<T>(legendre + n * kPoints + v * kLength<T>, now[v]);
        const Vector<T> next = z[v] * factors[0] * now[v] - square[v] * factors[1] * before[v];
        before[v] = now[v], now[v] = next;
      }
    }
  }
};

template <typename T>
void sum_block(const Solids<T> s, Index first, const T* expansions, T* values, T* scratch) {
  constexpr Index kPoints = Sectoral<T>::kPoints;
  Sectoral<T> points(s, first);
  T *legendre = scratch, *totals = scratch + s.size * kPoints;
  clear(totals, s.channels * kPoints);
  for (Index m = 0; m < s.size; points.raise_order(s.growth[m++])) {
    points.recur(s, m, legendre);
    for (Index channel = 0; channel < s.channels; ++channel) {
      Vector<T> cosine[kSideBySide] = {}, sine[kSideBySide] = {};
      const T* pairs = expansions + (m * s.channels + channel) * s.size * 2;
      for (Index n = m; n < s.size; ++n) {
        for (int v = 0; v < kSideBySide; ++v) {
          const Vector<T> term = load(legendre + n * kPoints + v * kLength<T>);
          cosine[v] += term * pairs[2 * n], sine[v] += term * pairs[2 * n + 1];
        }
      }
      for (int v = 0; v < kSideBySide; ++v) {
        T* total = totals + channel * kPoints + v * kLength<T>;
        store<T>(total,
                 load(total) + cosine[v] * points.phase[0][v] + sine[v] * points.phase[1][v]);
      }
    }
  }
  for (Index i = 0; i < least(kPoints, s.count - first); ++i) {
    for (Index c = 0; c < s.channels; ++c)
      values[(first + i) * s.channels + c] = totals[c * kPoints + i];
  }
}

template <typename T>
void sum_solids(const Workers& workers, const Solids<T>& s, const T* expansions, T* values) {
  constexpr Index kPoints = Sectoral<T>::kPoints;
  const Index points = kPoints * (1 + 4000 / (s.size * s.size));
  const Index tasks = (s.count + points - 1) / points, room = (s.size + s.channels) * kPoints;
  in_parallel<T>(workers, tasks, room, [&](Index task, T* scratch) {
    for (Index at = task * points; at < least(s.count, (task + 1) * points); at += kPoints) {
      sum_block(s, at, expansions, values, scratch);
    }
  });
}

// A task takes a run of orders and all the points, so no two write the same moment.
template <typename T>
void solid_moments(const Workers& workers, const Solids<T>& s, const T* values, T* expansions) {
  constexpr Index kPoints = Sectoral<T>::kPoints, kOrders = 8;
  const Index per_order = s.channels * s.size * 2, tasks = (s.size + kOrders - 1) / kOrders;
  in_parallel<T>(workers, tasks, s.size * kPoints, [&](Index task, T* legendre) {
    const Index lowest = task * kOrders, end = least(s.size, lowest + kOrders);
    clear(expansions + lowest * per_order, (end - lowest) * per_order);
    for (Index first = 0; first < s.count; first += kPoints) {
      Sectoral<T> points(s, first);
      for (Index m = 0; m < end; points.raise_order(s.growth[m++])) {
        if (m < lowest) continue;
        points.recur(s, m, legendre);
        for (Index channel = 0; channel < s.channels; ++channel) {
          Vector<T> own[kSideBySide] = {};
          for (Index i = 0; i < least(kPoints, s.count - first); ++i) {
            own[i / kLength<T>][i % kLength<T>] = values[(first + i) * s.channels + channel];
          }
          T* pairs = expansions + m * per_order + channel * s.size * 2;
          for (Index n = m; n < s.size; ++n) {
            Vector<T> cosine{}, sine{};
            for (int v = 0; v < kSideBySide; ++v) {
              const Vector<T> term = own[v] * load(legendre + n * kPoints + v * kLength<T>);
              cosine += term * points.phase[0][v], sine += term * points.phase[1][v];
            }
            pairs[2 * n] += sum_of<T>(cosine), pairs[2 * n + 1] += sum_of<T>(sine);
          }
        }
      }
    }
  });
}

}  // namespace
}  // namespace jaxmag
