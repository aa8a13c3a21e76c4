// A potential's gradient from B-splines on level planes: the native copy of SplineGradients.
#pragma once

#include "simd.h"

namespace jaxmag {
namespace {

constexpr int kOrder = 8;
constexpr Index kSplinePointsPerTask = 2048;

// A row of a point's nodes takes one or more vectors.
template <typename T>
constexpr int kPart = kLength<T> < kOrder ? kLength<T> : kOrder;

template <typename T>
struct NodeWeights {
  T value[kOrder], slope[kOrder];

  INLINE NodeWeights(const T* pieces, T fraction) {
    for (int first = 0; first < kOrder; first += kPart<T>) {
      Vector<T, kPart<T>> sum = {}, derivative = {};
      for (int power = kOrder - 1; power >= 0; --power) {
        derivative = derivative * fraction + sum;
        sum = sum * fraction + load<T, kPart<T>>(pieces + power * kOrder + first);
      }
      store<T, kPart<T>>(value + first, sum), store<T, kPart<T>>(slope + first, derivative);
    }
  }
};

template <typename T>
INLINE void gradient_at(const Splines<T>& s, Index point, const T* grid, T* values) {
  constexpr int N = kPart<T>;
  const NodeWeights<T> x(s.pieces, s.fraction[2 * point]), y(s.pieces, s.fraction[2 * point + 1]);
  const T *level = s.vertical + 2 * point * s.planes, *rise = level + s.planes;
  grid += s.node[2 * point + 1] * s.columns + s.node[2 * point];
  T parts[4] = {};
  for (int first = 0; first < kOrder; first += N) {
    Vector<T, N> value = {}, down = {}, up = {};
    for (Index plane = 0; plane < s.planes; ++plane) {
      Vector<T, N> sum = {}, slope = {};
      for (int row = 0; row < kOrder; ++row) {
        const auto nodes = load<T, N>(grid + (plane * s.rows + row) * s.columns + first);
        sum += y.value[row] * nodes, slope += y.slope[row] * nodes;
      }
      value += level[plane] * sum, down += level[plane] * slope, up += rise[plane] * sum;
    }
    const auto weight = load<T, N>(x.value + first);
    parts[0] += sum_of<T, N>(value * load<T, N>(x.slope + first));
    parts[1] += sum_of<T, N>(down * weight);
    parts[2] += sum_of<T, N>(up * weight);
    parts[3] += sum_of<T, N>(value * weight);
  }
  for (Index channel = 0; channel < s.channels; ++channel) {
    const T* m = s.matrices + 4 * (point * s.channels + channel);
    values[s.index[point] * s.channels + channel] =
        m[0] * parts[0] + m[1] * parts[1] + m[2] * parts[2] + m[3] * parts[3];
  }
}

template <typename T>
INLINE void spread_at(const Splines<T>& s, Index point, const T* values, T* grid) {
  constexpr int N = kPart<T>;
  const NodeWeights<T> x(s.pieces, s.fraction[2 * point]), y(s.pieces, s.fraction[2 * point + 1]);
  const T *level = s.vertical + 2 * point * s.planes, *rise = level + s.planes;
  grid += s.node[2 * point + 1] * s.columns + s.node[2 * point];
  T parts[4] = {};
  for (Index channel = 0; channel < s.channels; ++channel) {
    const T* m = s.matrices + 4 * (point * s.channels + channel);
    for (int part = 0; part < 4; ++part)
      parts[part] += m[part] * values[s.index[point] * s.channels + channel];
  }
  for (int first = 0; first < kOrder; first += N) {
    const auto weight = load<T, N>(x.value + first);
    const auto value = parts[0] * load<T, N>(x.slope + first) + parts[3] * weight;
    const auto down = parts[1] * weight, up = parts[2] * weight;
    for (Index plane = 0; plane < s.planes; ++plane) {
      const auto sum = level[plane] * value + rise[plane] * up, slope = level[plane] * down;
      for (int row = 0; row < kOrder; ++row) {
        T* nodes = grid + (plane * s.rows + row) * s.columns + first;
        store<T, N>(nodes, load<T, N>(nodes) + y.value[row] * sum + y.slope[row] * slope);
      }
    }
  }
}

template <typename T>
void spline_gradients(const Workers& workers, const Splines<T>& plan, const T* grid, T* values) {
  const Index tasks = (plan.count + kSplinePointsPerTask - 1) / kSplinePointsPerTask;
  in_parallel<T>(workers, tasks, 0, [&](Index task, T*) {
    const Splines<T> s = plan;
    const Index end = least(s.count, (task + 1) * kSplinePointsPerTask);
    for (Index point = task * kSplinePointsPerTask; point < end; ++point)
      gradient_at(s, point, grid, values);
  });
}

template <typename T>
void spread_gradients(const Workers& workers, const Splines<T>& plan, const T* values, T* grid) {
  const Index area = plan.rows * plan.columns;
  in_parallel<T>(workers, plan.planes, 0, [&](Index k, T*) { clear(grid + k * area, area); });
  for (Index parity = 0; parity < 2; ++parity) {
    in_parallel<T>(workers, (plan.bands + 1 - parity) / 2, 0, [&](Index task, T*) {
      const Splines<T> s = plan;
      const Index band = 2 * task + parity;
      for (Index point = band ? s.band_ends[band - 1] : 0; point < s.band_ends[band]; ++point)
        spread_at(s, point, values, grid);
    });
  }
}

}  // namespace
}  // namespace jaxmag
