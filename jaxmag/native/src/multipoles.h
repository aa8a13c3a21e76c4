// The fast multipole method: the native copies of NearField, Expansions and Translations.
#pragma once

#include "simd.h"

namespace jaxmag {
namespace {

constexpr Index kTile = 16, kNearRow = 8, kGroup = 8, kNoLink = 8;
// Enough rows or tiles for a task to repay its start.
constexpr Index kRunsPerTask = 128;

// The first entry from `at` on that starts a run of equal owners. Tasks from there share none.
INLINE Index start_of_run(const std::int32_t* owner, Index count, Index at) {
  at = least(at, count);
  while (at > 0 && at < count && owner[at] == owner[at - 1]) ++at;
  return at;
}

template <typename T>
void near_field(const Workers& workers, const Neighbours<T>& own, const Neighbours<T>& other,
                const T* moments, T* field) {
  using V = Vector<T>;
  clear(field, own.tiles * kTile * 3);
  in_parallel<T>(workers, (own.rows + kRunsPerTask - 1) / kRunsPerTask, 0, [&](Index task, T*) {
    const Index end = start_of_run(own.owner, own.rows, (task + 1) * kRunsPerTask);
    for (Index row = start_of_run(own.owner, own.rows, task * kRunsPerTask); row < end; ++row) {
      const Index tile = own.owner[row];
      for (Index first = 0; first < kTile; first += kLength<T>) {
        if (first >= own.counts[tile]) break;
        V sums[3] = {};
        for (Index k = 0; k < kNearRow && own.near[row * kNearRow + k] >= 0; ++k) {
          const Index near = own.near[row * kNearRow + k];
          const T *there = other.places + near * 3 * kTile, *m = moments + near * kTile * 3;
          V here[3];
          for (Index axis = 0; axis < 3; ++axis) {
            const T shift = own.centres[3 * tile + axis] - other.centres[3 * near + axis];
            here[axis] = load(own.places + (3 * tile + axis) * kTile + first) + shift;
          }
          for (Index s = 0; s < other.counts[near]; ++s, m += 3) {
            const V x = here[0] - there[s], y = here[1] - there[kTile + s];
            const V z = here[2] - there[2 * kTile + s];
            const V inverse = inverse_root<T>(x * x + y * y + z * z), square = inverse * inverse;
            const V cube = inverse * square;
            const V along = (x * m[0] + y * m[1] + z * m[2]) * (3 * square);
            sums[0] += cube * (along * x - m[0]);
            sums[1] += cube * (along * y - m[1]);
            sums[2] += cube * (along * z - m[2]);
          }
        }
        for (Index lane = 0; lane < least(kLength<T>, own.counts[tile] - first); ++lane) {
          T* to = field + (tile * kTile + first + lane) * 3;
          for (Index axis = 0; axis < 3; ++axis) to[axis] += sums[axis][lane];
        }
      }
    }
  });
}

// Calls visit(term, values) for the harmonics at one vector of a tile's points.
template <typename T, typename Visit>
INLINE void for_solids(const BoxExpansions<T>& e, Index tile, Index first, const Visit& visit) {
  using V = Vector<T>;
  const T *places = e.places + tile * 3 * kTile + first, unit = 1 / e.sizes[tile];
  const V x = load(places) * unit, y = load(places + kTile) * unit;
  const V z = load(places + 2 * kTile) * unit, squares = x * x + y * y + z * z;
  V cosine = V{} + unit * T(__builtin_sqrt(unit)), sine = {};
  for (Index m = 0; m < e.size; ++m) {
    if (m > 0) {
      const T factor = e.factors[2 * (m * e.size + m)];
      const V turned = factor * (x * cosine - y * sine);
      sine = factor * (x * sine + y * cosine), cosine = turned;
    }
    V last[2] = {cosine, sine}, before[2] = {};
    // The gradient has one degree less than the expansion.
    for (Index n = m; n + 1 < e.size; ++n) {
      visit(n * n + n + m, last[0]);
      if (m > 0) visit(n * n + n - m, last[1]);
      const T* factors = e.factors + 2 * ((n + 1) * e.size + m);
      const V a = factors[0] * z, b = factors[1] * squares;
      for (Index part = 0; part < 2; ++part) {
        const V next = a * last[part] - b * before[part];
        before[part] = last[part], last[part] = next;
      }
    }
  }
}

template <typename T>
void box_gradients(const Workers& workers, const BoxExpansions<T>& e, const T* terms, T* field) {
  using V = Vector<T>;
  const Index tasks = (e.tiles + kRunsPerTask - 1) / kRunsPerTask;
  in_parallel<T>(workers, tasks, 3 * e.terms, [&](Index task, T* slopes) {
    const Index begin = task * kRunsPerTask;
    for (Index tile = begin; tile < least(e.tiles, begin + kRunsPerTask); ++tile) {
      if (tile == begin || e.box[tile] != e.box[tile - 1]) {
        const T* own = terms + e.box[tile] * e.terms;
        for (Index j = 0; j < 3 * e.terms; ++j) {
          slopes[j] = e.slope_factors[2 * j] * own[e.slope_index[2 * j]] +
                      e.slope_factors[2 * j + 1] * own[e.slope_index[2 * j + 1]];
        }
      }
      for (Index first = 0; first < kTile; first += kLength<T>) {
        V sums[3] = {};
        for_solids(e, tile, first, [&](Index term, V values) {
          for (Index axis = 0; axis < 3; ++axis)
            sums[axis] += slopes[axis * e.terms + term] * values;
        });
        for (Index lane = 0; lane < kLength<T>; ++lane) {
          T* to = field + (tile * kTile + first + lane) * 3;
          for (Index axis = 0; axis < 3; ++axis) to[axis] = sums[axis][lane];
        }
      }
    }
  });
}

template <typename T>
void box_moments(const Workers& workers, const BoxExpansions<T>& e, const T* dipoles, T* terms) {
  using V = Vector<T>;
  clear(terms, e.boxes * e.terms);
  const Index tasks = (e.tiles + kRunsPerTask - 1) / kRunsPerTask, room = 3 * e.terms * kLength<T>;
  in_parallel<T>(workers, tasks, room, [&](Index task, T* scratch) {
    V* sums = reinterpret_cast<V*>(scratch);
    clear(scratch, room);
    const Index end = start_of_run(e.box, e.tiles, (task + 1) * kRunsPerTask);
    for (Index tile = start_of_run(e.box, e.tiles, task * kRunsPerTask); tile < end; ++tile) {
      for (Index first = 0; first < kTile; first += kLength<T>) {
        V moments[3] = {};
        for (Index lane = 0; lane < kLength<T>; ++lane) {
          const T* from = dipoles + (tile * kTile + first + lane) * 3;
          for (Index axis = 0; axis < 3; ++axis) moments[axis][lane] = from[axis];
        }
        for_solids(e, tile, first, [&](Index term, V values) {
          for (Index axis = 0; axis < 3; ++axis)
            sums[axis * e.terms + term] += moments[axis] * values;
        });
      }
      if (tile + 1 < end && e.box[tile + 1] == e.box[tile]) continue;
      T* own = terms + e.box[tile] * e.terms;
      for (Index j = 0; j < 3 * e.terms; ++j) {
        const T sum = sum_of<T>(sums[j]);
        own[e.slope_index[2 * j]] += e.slope_factors[2 * j] * sum;
        own[e.slope_index[2 * j + 1]] += e.slope_factors[2 * j + 1] * sum;
        sums[j] = V{};
      }
    }
  });
}

// Adds one group's links. `given` is the room for their mirrored terms, as [link, term].
template <typename T, typename Box>
INLINE void translate_group(const Links<T>& p, Index group, const Box& box, T* given) {
  using V = Vector<T>;
  // As many sums as leave registers for the matrix.
  constexpr Index kVectors = kLength<T> < 16 ? 2 : 1, kAtOnce = JAXMAG_VECTOR_BYTES < 64 ? 4 : 8;
  const std::int32_t *from = p.links + group * 3 * kGroup, *to = from + kGroup,
                     *flips = to + kGroup;
  const Index length = p.lengths[p.kinds[group]];
  const T* matrix = p.matrices + p.kinds[group] * p.terms * p.terms;
  for (Index link = 0; link < kGroup; ++link) {
    T* own = given + link * length;
    if (flips[link] == kNoLink) {
      clear(own, length);
      continue;
    }
    const T *terms = box(from[link]), *signs = p.signs + flips[link] * p.terms;
    for (Index i = 0; i < length; i += kLength<T>)
      store(own + i, load(terms + i) * load(signs + i));
  }
  for (Index first = 0; first < kGroup; first += kAtOnce) {
    for (Index j = 0; j < length; j += kVectors * kLength<T>) {
      V sums[kAtOnce][kVectors] = {};
      for (Index i = 0; i < length; ++i) {
#pragma GCC unroll 8
        for (Index link = 0; link < kAtOnce; ++link) {
          for (Index v = 0; v < kVectors; ++v) {
            sums[link][v] += given[(first + link) * length + i] *
                             load(matrix + i * p.terms + j + v * kLength<T>);
          }
        }
      }
#pragma GCC unroll 8
      for (Index link = 0; link < kAtOnce; ++link) {
        if (flips[first + link] == kNoLink) continue;
        T* terms = box(to[first + link]) + j;
        const T* signs = p.signs + flips[first + link] * p.terms + j;
        for (Index v = 0; v < kVectors; ++v) {
          const Index at = v * kLength<T>;
          store(terms + at, load(terms + at) + load(signs + at) * sums[link][v]);
        }
      }
    }
  }
}

template <typename T>
void translate(const Workers& workers, const Links<T>& p, const T* moments, T* expansions) {
  __builtin_memcpy(p.copies, moments, p.given * p.terms * sizeof(T));
  clear(expansions, p.made * p.terms);
  const auto box = [&](Index number) {
    return number < p.given ? p.copies + number * p.terms
                            : expansions + (number - p.given) * p.terms;
  };
  for (Index phase = 0, first = 0; phase < p.phases; first = p.phase_ends[phase++]) {
    in_parallel<T>(workers, p.phase_ends[phase] - first, kGroup * p.terms, [&](Index k, T* room) {
      const Index task = first + k;
      for (Index group = task ? p.task_ends[task - 1] : 0; group < p.task_ends[task]; ++group) {
        // The groups that pad a phase have no link at all.
        const std::int32_t* flips = p.links + (3 * group + 2) * kGroup;
        if (flips[0] != kNoLink || flips[1] != kNoLink) translate_group(p, group, box, room);
      }
    });
  }
}

}  // namespace
}  // namespace jaxmag
