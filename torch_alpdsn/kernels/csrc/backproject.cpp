// The projector's exact adjoint, and the interpolating kind that filtered back-projection needs.
// Each pixel gathers from the detectors, so threads never write to the same place.
//
// A pixel at depth L from the source (1 at the axis) that projects to t takes
// length_d * max(0, 1 - L * sharpness_d * |t - d|) of detector d, where sharpness_d is the pitch
// over the larger component of the ray's direction.
#include "scan.h"

namespace {

// A view's detectors among zeros, with each one's length already multiplied in.
template <class T>
struct Row {
  static constexpr Size kMargin = Window<T>::kSize;
  const T *values, *sharpness;
};

template <class T, int kRows>
struct Tile {
  // Its first pixel, from the axis, and how far its last one lies from that.
  double row, column, tall, wide;
  Vec<T> sums[kRows];
};

// Parallel beams with detectors no finer than pixels: two taps, and one window for the tile.
template <class T, int kRows>
INLINE void add_parallel(Tile<T, kRows>& tile, const Scan& scan, View v, Row<T> row) {
  const double down = -v.sin / scan.pitch, right = v.cos / scan.pitch;
  const double t = scan.center + tile.row * down + tile.column * right;
  const double base = std::floor(t + std::min(down * (kRows - 1), 0.0) +
                                 std::min(right * (kLanes<T> - 1), 0.0) - 0.01);
  if (!(base > -Window<T>::kSize && base < scan.detectors)) return;
  const Window<T> values(row.values + Size(base));
  const Vec<T> origin = T(t - base) + T(right) * lane_numbers<T>(), zero{};
  const T sharpness = row.sharpness[0], step = T(down);
#pragma GCC unroll 16
  for (int i = 0; i < kRows; ++i) {
    const Vec<T> position = origin + step * T(i);
    const Index<T> at = truncated<T>(position);
    const Vec<T> away = sharpness * (position - real<T>(at));
    tile.sums[i] += larger(1 - away, zero) * values[at];
    tile.sums[i] += larger(away + (1 - sharpness), zero) * values[at + 1];
  }
}

// How t and L vary over a tile: t = origin + (down * i + right * j) / L(i, j).
template <class T>
struct Footprint {
  T origin, down, right, depth, deeper_down, deeper_right, reach;
  Size taps;
};

template <bool kInterpolate, class T, int kRows, class Table>
INLINE void add_taps(Tile<T, kRows>& tile, const Footprint<T>& f, const Table& values,
                     const Table& sharpness, T end) {
  const Vec<T> lanes = lane_numbers<T>(), zero{};
  Vec<T> position[kRows], depth[kRows];
  Index<T> first[kRows];
#pragma GCC unroll 16
  for (int i = 0; i < kRows; ++i) {
    depth[i] = f.depth + f.deeper_right * lanes + f.deeper_down * T(i);
    position[i] = f.origin + (f.right * lanes + f.down * T(i)) / depth[i];
    first[i] = truncated<T>(smaller(larger(position[i] + (1 - f.reach), zero), zero + end));
    position[i] -= real<T>(first[i]);
  }
  for (std::int32_t tap = 0; tap < f.taps; ++tap) {
#pragma GCC unroll 16
    for (int i = 0; i < kRows; ++i) {
      const Index<T> at = first[i] + tap;
      const Vec<T> away = larger(position[i] - T(tap), T(tap) - position[i]);
      if constexpr (kInterpolate) {
        tile.sums[i] += larger(1 - away, zero) * values[at] / (depth[i] * depth[i]);
      } else {
        tile.sums[i] += larger(1 - away * depth[i] * sharpness[at], zero) * values[at];
      }
    }
  }
}

template <bool kInterpolate, class T, int kRows>
INLINE void add_general(Tile<T, kRows>& tile, const Scan& scan, View v, Row<T> row) {
  const double deeper[2] = {-scan.divergence * v.cos, -scan.divergence * v.sin};
  const double depth = 1 + tile.row * deeper[0] + tile.column * deeper[1];
  const double aside = (tile.column * v.cos - tile.row * v.sin) / depth, fine = 1 / scan.pitch;
  const double down = (-v.sin - aside * deeper[0]) * fine;
  const double right = (v.cos - aside * deeper[1]) * fine, t = scan.center + aside * fine;
  const double zoom =
      1 / (depth + std::min(deeper[0] * tile.tall, 0.0) + std::min(deeper[1] * tile.wide, 0.0));
  const double low =
      t + zoom * (std::min(down * tile.tall, 0.0) + std::min(right * tile.wide, 0.0));
  const double high =
      t + zoom * (std::max(down * tile.tall, 0.0) + std::max(right * tile.wide, 0.0));
  const double last = double(scan.detectors - 1);
  double reach = 1;
  if (!kInterpolate) {
    // The sharpness is least at one end of any run of detectors.
    const auto reach_of = [&](double a, double b) {
      const auto at = [&](double d) { return row.sharpness[Size(d > 0 ? std::min(d, last) : 0)]; };
      return zoom / std::min(at(a), at(b));
    };
    reach = reach_of(0, last);
    reach = reach_of(low - reach, high + reach + 1);
  }
  if (!(high + reach > 0 && low - reach < last)) return;
  const double base = std::floor(std::max(low - reach + 0.99, 0.0));
  const Size taps = Size(std::min(std::ceil(2 * reach), last + 1));
  const Footprint<T> f{T(t - base),  T(down),      T(right), T(depth),
                       T(deeper[0]), T(deeper[1]), T(reach), taps};
  const T *values = row.values + Size(base), *sharpness = row.sharpness + Size(base);
  if (std::max(high - reach + 1.01 - base, 0.0) + taps < Window<T>::kSize + 1) {
    add_taps<kInterpolate>(tile, f, Window<T>(values), Window<T>(sharpness), T(Window<T>::kSize));
  } else {
    const auto end = std::int32_t(last + 1 - base);
    add_taps<kInterpolate>(tile, f, Gather<T>{values, 0, end}, Gather<T>{sharpness, 0, end},
                           T(end));
  }
}

// Sums `add(tile, view)` over the views for each tile of a slice.
template <class T, int kRows, class Add>
void gather(const Scan& scan, T* x, Add add) {
  parallel(ceil_div(scan.height, kRows), kRows * scan.width * scan.views / 8, [&](Size task) {
    const Size top = task * kRows, rows = std::min<Size>(kRows, scan.height - top);
    for (Size left = 0; left < scan.width; left += kLanes<T>) {
      const Size columns = std::min<Size>(kLanes<T>, scan.width - left);
      Tile<T, kRows> tile{double(top - scan.height / 2),
                          double(left - scan.width / 2),
                          double(rows - 1),
                          double(columns - 1),
                          {}};
      for (Size view = 0; view < scan.views; ++view) add(tile, view);
#pragma GCC unroll 16
      for (int i = 0; i < kRows; ++i) {
        if (i < rows) store(x + (top + i) * scan.width + left, tile.sums[i], columns);
      }
    }
  });
}

template <class T>
void backproject(const T* y, T* x, Size slices, Size height, Size width, const View* frames,
                 Size views, Size detectors, double center, double pitch, double divergence,
                 Size interpolate) {
  const Scan scan{frames, views, detectors, height, width, center, pitch, divergence};
  const bool simple = divergence == 0 && pitch >= 1;
  const Size margin = Row<T>::kMargin, stride = detectors + margin, size = views * stride + margin;
  // Parallel rays have one length and one sharpness a view.
  const Size distinct = simple ? 1 : detectors, step = simple ? 1 : stride;
  Scratch<T> values(size), lengths(views * step), sharpness(views * step + margin);
  std::fill_n(values + views * stride, margin, T(0));
  std::fill_n(sharpness + views * step, margin, T(1));
  parallel(views, distinct, [&](Size view) {
    const View v = frames[view];
    T* __restrict length = lengths + view * step, * __restrict sharp = sharpness + view * step;
    for (int d = 0; d < distinct; ++d) {
      const double offset = (d - center) * pitch;
      const T down = T(v.down(scan, offset)), right = T(v.right(scan, offset));
      const T minor = 1 / larger(std::abs(down), std::abs(right));
      length[d] = interpolate ? 1 : std::sqrt(down * down + right * right) * minor;
      sharp[d] = interpolate ? 1 : T(pitch) * minor;
    }
    std::fill(sharp + distinct, sharp + step, T(1));
    std::fill_n(values + view * stride, margin, T(0));
  });
  const auto row = [&](Size view) {
    return Row<T>{values + margin + view * stride, sharpness + view * step};
  };
  for (Size s = 0; s < slices; ++s, y += views * detectors, x += height * width) {
    parallel(views, detectors / 4, [&](Size view) {
      const T *length = lengths + view * step, *from = y + view * detectors;
      T* __restrict to = values + margin + view * stride;
      for (Size d = 0; d < detectors; ++d) to[d] = from[d] * (simple ? length[0] : length[d]);
    });
    constexpr int kHalf = kLanes<T> / 2;
    if (simple) {
      gather<T, (kLanes<T> > 4 ? kLanes<T> : kHalf)>(scan, x, [&](auto& tile, Size view) {
        add_parallel(tile, scan, frames[view], row(view));
      });
    } else if (interpolate) {
      gather<T, kHalf>(scan, x, [&](auto& tile, Size view) {
        add_general<true>(tile, scan, frames[view], row(view));
      });
    } else {
      gather<T, kHalf>(scan, x, [&](auto& tile, Size view) {
        add_general<false>(tile, scan, frames[view], row(view));
      });
    }
  }
}

}  // namespace

EXPORT(backproject)
