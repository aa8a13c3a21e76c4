// Blocks of data along tracks: the native copies of rounded_entries and misfit_and_slopes.
//
// The matrices are too small for vectors along their rows, so each lane holds another block.
#pragma once

#include "simd.h"

namespace jaxmag {
namespace {

using Lanes = Vector<double>;
typedef std::int64_t LaneBits __attribute__((vector_size(sizeof(Lanes))));
constexpr Index kLanes = kLength<double>;
// A correlation of exp(-80) is nothing, and products of smaller ones would be slow subnormals.
constexpr double kLargestPower = 80;

// exp(-power), for a power of 0 or more.
INLINE Lanes decay(Lanes power) {
  // Adding this rounds to a whole number, which then stands in the lowest bits.
  constexpr double kRounder = 6755399441055744.0;
  const Lanes x = power < kLargestPower ? -power : Lanes{};
  const Lanes shifted = x * 1.4426950408889634 + kRounder, octaves = shifted - kRounder;
  const Lanes rest = (x - octaves * 0.6931471803691238) - octaves * 1.9082149292705877e-10;
  Lanes series = Lanes{} + 1;
#pragma GCC unroll 12
  for (int n = 12; n > 0; --n) series = 1 + series * rest * (1.0 / n);
  const Lanes scale = (Lanes)(((LaneBits)shifted + 1023) << 52);
  return power < kLargestPower ? series * scale : Lanes{};
}

INLINE Lanes magnitude(Lanes value) { return value < 0 ? -value : value; }

INLINE Lanes inner_product(const Lanes* left, const Lanes* right, Index count) {
  // Separate sums do not wait for each other.
  Lanes sums[4] = {};
  Index k = 0;
  for (; k + 4 <= count; k += 4) {
    for (Index j = 0; j < 4; ++j) sums[j] += left[k + j] * right[k + j];
  }
  for (; k < count; ++k) sums[0] += left[k] * right[k];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// In the order of native_columns in block_covariance.py.
struct Member {
  Lanes is_real, track, type, team, clock, spike;
  Lanes white, smooth, rough, external[3], scales[3], shared;
};
constexpr Index kColumns = sizeof(Member) / sizeof(Lanes);
// The slopes are those of the columns from `white` on.
constexpr Index kFixedColumns = 6;

// Of two members: the powers and correlations of the smooth, rough and external parts.
struct Pair {
  Lanes powers[3], correlations[3], sharing, uniform;

  INLINE Pair(const Member& a, const Member& b, const Lanes* a_times, const Lanes* b_times) {
    const auto is_linked = (a.track == b.track) & (a.is_real * b.is_real > 0);
    for (Index part = 0; part < 3; ++part) powers[part] = magnitude(a_times[part] - b_times[part]);
    powers[0] *= powers[0] / 2;
    for (Index part = 0; part < 3; ++part) {
      correlations[part] = is_linked ? decay(powers[part]) : Lanes{};
    }
    sharing = a.team == b.team ? (a.type == b.type ? Lanes{} + 1 : a.shared) : Lanes{};
    uniform = inner_product(a.external, b.external, 3);
  }
};

// One lane's worth of blocks, in a thread's scratch.
struct BlockGroup {
  const TrackBlocks& blocks;
  Index first, count, size, targets;
  Member* members;
  // [member, 3]: the clock over each scale. Then L by rows, and the rows of W as [target, member].
  Lanes *times, *lower, *inverse_diagonal, *rows, *spare;

  static Index scratch(const TrackBlocks& b) {
    const Index per_member = 2 * kColumns + 6 + 2 * b.targets;
    return kLanes * (b.size * per_member + b.size * (b.size + 1) / 2);
  }

  BlockGroup(const TrackBlocks& b, Index group, double* room)
      : blocks(b), first(group * kLanes), count(least(kLanes, b.count - first)) {
    size = b.size, targets = b.targets, members = reinterpret_cast<Member*>(room);
    times = reinterpret_cast<Lanes*>(members + size), lower = times + 3 * size;
    inverse_diagonal = lower + size * (size + 1) / 2, rows = inverse_diagonal + size;
    spare = rows + targets * size;
    for (Index column = 0; column < kColumns; ++column) {
      read(b.columns + column * b.count * size, reinterpret_cast<Lanes*>(room) + column, kColumns);
    }
    for (Index i = 0; i < size; ++i) {
      const Lanes since = members[i].clock - members[size - targets].clock;
      for (Index part = 0; part < 3; ++part) times[3 * i + part] = since / members[i].scales[part];
    }
    factorise();
    invert_last_rows();
  }

  // From [block, member]. Lanes past the last block repeat it.
  void read(const double* from, Lanes* to, Index stride) const {
    for (Index lane = 0; lane < kLanes; ++lane) {
      const double* own = from + (first + least(lane, count - 1)) * size;
      for (Index i = 0; i < size; ++i) to[i * stride][lane] = own[i];
    }
  }

  Lanes* row_of_lower(Index i) const { return lower + i * (i + 1) / 2; }

  INLINE Pair pair(Index i, Index j) const {
    return Pair(members[i], members[j], times + 3 * i, times + 3 * j);
  }

  void factorise() {
    for (Index i = 0; i < size; ++i) {
      const Member& a = members[i];
      Lanes* row = row_of_lower(i);
      for (Index j = 0; j <= i; ++j) {
        const Pair p = pair(i, j);
        const Lanes along = a.smooth * members[j].smooth * p.correlations[0] +
                            a.rough * members[j].rough * p.correlations[1];
        row[j] = along * p.sharing + p.uniform * p.correlations[2];
      }
      row[i] = a.is_real > 0 ? row[i] + a.white * a.white + a.spike * a.spike : Lanes{} + 1;
    }
    // By columns, since the entries of one column do not wait for each other.
    for (Index j = 0; j < size; ++j) {
      const Lanes* pivot = row_of_lower(j);
      const Lanes square = pivot[j] - inner_product(pivot, pivot, j);
      Lanes root;
      for (Index lane = 0; lane < kLanes; ++lane) root[lane] = __builtin_sqrt(square[lane]);
      const Lanes inverse = inverse_diagonal[j] = 1 / root;
      for (Index i = j + 1; i < size; ++i) {
        Lanes* row = row_of_lower(i);
        row[j] = (row[j] - inner_product(row, pivot, j)) * inverse;
      }
    }
  }

  // Replaces the vector, which is zero past `last`, with the inverse of L' times it.
  void solve_backward(Lanes* vector, Index last) const {
    for (Index i = last; i >= 0; --i) {
      const Lanes found = vector[i] *= inverse_diagonal[i];
      const Lanes* row = row_of_lower(i);
      for (Index j = 0; j < i; ++j) vector[j] -= found * row[j];
    }
  }

  void invert_last_rows() {
    clear(rows, targets * size);
    for (Index target = 0; target < targets; ++target) {
      const Index own = size - targets + target;
      rows[target * size + own] = members[own].is_real;
      solve_backward(rows + target * size, own);
    }
  }
};

void whitening_rows(const Workers& workers, const TrackBlocks& b, float* entries) {
  const Index groups = (b.count + kLanes - 1) / kLanes, length = b.targets * b.size;
  in_parallel<double>(workers, groups, BlockGroup::scratch(b), [&](Index index, double* room) {
    const BlockGroup group(b, index, room);
    for (Index lane = 0; lane < group.count; ++lane) {
      float* own = entries + (group.first + lane) * length;
      for (Index k = 0; k < length; ++k) own[k] = group.rows[k][lane];
    }
  });
}

// Adds what one entry of the covariance gives to the slopes of member `a`, whose partner is `b`.
INLINE void add_slopes(const Pair& p, Lanes slope, const Member& a, const Member& b, Member& sums) {
  const Lanes smooth = slope * p.correlations[0] * b.smooth;
  const Lanes rough = slope * p.correlations[1] * b.rough, external = slope * p.correlations[2];
  sums.smooth += smooth * p.sharing, sums.rough += rough * p.sharing;
  for (Index axis = 0; axis < 3; ++axis) sums.external[axis] += external * b.external[axis];
  sums.scales[0] += 2 * smooth * a.smooth * p.sharing * p.powers[0];
  sums.scales[1] += rough * a.rough * p.sharing * p.powers[1];
  sums.scales[2] += external * p.uniform * p.powers[2];
  const auto is_shared = (a.team == b.team) & (a.type != b.type);
  sums.shared += is_shared ? (smooth * a.smooth + rough * a.rough) / 2 : Lanes{};
}

// The cost of each block, and in `pulls` [target, member] how it moves with the covariance.
INLINE Lanes cost_and_pulls(const BlockGroup& g, const Likelihood& l, Lanes* earlier, Lanes* pulls) {
  const Index size = g.size, neighbours = size - g.targets;
  Lanes *whitened = earlier + size, cost = {};
  g.read(l.values, whitened, 1);
  for (Index i = 0; i < size; ++i) {
    const Lanes value = g.members[i].is_real > 0 ? whitened[i] : Lanes{};
    whitened[i] = (value - inner_product(g.row_of_lower(i), whitened, i)) * g.inverse_diagonal[i];
    earlier[i] = i < neighbours ? whitened[i] : Lanes{};
  }
  g.solve_backward(earlier, neighbours - 1);
  for (Index target = 0; target < g.targets; ++target) {
    const Lanes scaled = whitened[neighbours + target], *row = g.rows + target * size;
    const Lanes growth = 1 + scaled * scaled / l.squared_width;
    const Lanes slope = (l.freedom + 1) * scaled / (l.squared_width * growth);
    for (Index lane = 0; lane < kLanes; ++lane) {
      cost[lane] += (l.freedom + 1) / 2 * __builtin_log(growth[lane]) -
                    __builtin_log(g.inverse_diagonal[neighbours + target][lane]);
    }
    for (Index i = 0; i < size; ++i) {
      pulls[target * size + i] = row[i] / 2 - slope * (earlier[i] + scaled * row[i] / 2);
      earlier[i] += scaled * row[i];
    }
  }
  return cost;
}

void misfit_and_slopes(const Workers& workers, const TrackBlocks& b, const Likelihood& l) {
  const Index groups = (b.count + kLanes - 1) / kLanes, size = b.size;
  in_parallel<double>(workers, groups, BlockGroup::scratch(b), [&](Index index, double* room) {
    const BlockGroup g(b, index, room);
    Lanes *pulls = g.spare, *vectors = pulls + b.targets * size;
    Member* sums = reinterpret_cast<Member*>(vectors + 2 * size);
    const Lanes cost = cost_and_pulls(g, l, vectors, pulls);
    clear(sums, size);
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j <= i; ++j) {
        Lanes halves[2] = {};
        for (Index at = 0; at < b.targets * size; at += size) {
          halves[0] += g.rows[at + i] * pulls[at + j], halves[1] += pulls[at + i] * g.rows[at + j];
        }
        const Lanes slope = halves[0] + halves[1];
        const Pair p = g.pair(i, j);
        add_slopes(p, slope, g.members[i], g.members[j], sums[i]);
        if (j < i) add_slopes(p, slope, g.members[j], g.members[i], sums[j]);
        if (j == i) sums[i].white = slope * g.members[i].white;
      }
    }
    for (Index i = 0; i < size; ++i) {
      for (Index part = 0; part < 3; ++part) sums[i].scales[part] /= 2 * g.members[i].scales[part];
    }
    const Lanes* slopes = reinterpret_cast<const Lanes*>(sums) + kFixedColumns;
    for (Index lane = 0; lane < g.count; ++lane) {
      l.costs[g.first + lane] = cost[lane];
      for (Index column = 0; column < kColumns - kFixedColumns; ++column) {
        double* own = l.slopes + (column * b.count + g.first + lane) * size;
        for (Index i = 0; i < size; ++i) own[i] = slopes[i * kColumns + column][lane];
      }
    }
  });
}

}  // namespace
}  // namespace jaxmag
