#include "cholesky.h"

#include "simd.h"

namespace mistjax {
namespace {

constexpr double kDependent = 100;  // a squared pivot within this many shifts is the shift alone

// Substitution goes a panel of columns at a time, and threads share what lies below it. BLAS's own
// would take one thread, and for several vectors would copy the factor first.
constexpr Index kPanel = 96;
constexpr Index kBand = 8;  // columns read together
constexpr Index kTaskRows = 256;

}  // namespace

void Cholesky::eliminate(Index first, Index end, Index top, Index bottom, Index n_columns,
                         blas::View b) {
  Vec coef(kBand * n_columns);
  std::vector<double*> rests(n_columns);
  const double* lines[kBand];
  for (Index j = 0; j < n_columns; ++j) rests[j] = b.data + j * b.stride + top;
  for (Index left = first; left < end; left += kBand) {
    const Index n_lines = std::min(kBand, end - left);
    for (Index k = 0; k < n_lines; ++k) {
      lines[k] = column(left + k) + top;
      for (Index j = 0; j < n_columns; ++j)
        coef[k * n_columns + j] = -b.data[j * b.stride + left + k];
    }
    simd().combine(lines, n_lines, coef.data(), rests.data(), n_columns, bottom - top);
  }
}

void Cholesky::divide_in_panel(Index first, Index end, Index n_columns, blas::View b) {
  if (n_columns == 1)
    return blas::divide(end - first, {column(first) + first, stride_}, b.data + first, false);
  for (Index left = first; left < end; left += kBand) {
    const Index right = std::min(left + kBand, end);
    for (Index k = left; k < right; ++k) {
      const double* own = column(k);
      const double inverse = 1 / own[k];
      for (Index j = 0; j < n_columns; ++j) {
        double* x = b.data + j * b.stride;
        x[k] *= inverse;
        for (Index i = k + 1; i < right; ++i) x[i] -= x[k] * own[i];
      }
    }
    eliminate(left, right, right, end, n_columns, b);
  }
}

void Cholesky::divide(Index n_columns, blas::View b) {
  for (Index first = 0; first < size(); first += kPanel) {
    const Index end = std::min(first + kPanel, size());
    const Index n_below = size() - end;
    const Index height = std::max(kTaskRows, pieces(n_below, 4 * kBand) * kBand);
    divide_in_panel(first, end, n_columns, b);
    workers_.run(pieces(n_below, height), real(kPanel * n_below) * (1 + real(n_columns) / 4),
                 [&](Index task) {
                   const Index top = end + task * height;
                   eliminate(first, end, top, std::min(top + height, size()), n_columns, b);
                 });
  }
}

void Cholesky::divide_by_transpose(double* x) {
  for (Index first = (size() - 1) / kPanel * kPanel; first >= 0; first -= kPanel) {
    const Index end = std::min(first + kPanel, size());
    const Index n_below = size() - end;
    workers_.run(n_below > 0 ? kPanel / kBand : 0, real(kPanel * n_below), [&](Index task) {
      const Index left = first + task * kBand;
      const double* lines[kBand];
      const double* solved = x + end;
      double sums[kBand] = {};
      for (Index k = 0; k < kBand; ++k) lines[k] = column(left + k) + end;
      simd().dots(lines, kBand, &solved, 1, n_below, sums);
      for (Index k = 0; k < kBand; ++k) x[left + k] -= sums[k];
    });
    blas::divide(end - first, {column(first) + first, stride_}, x + first, true);
  }
}

void Cholesky::make_room(Index order) {
  if (order <= stride_) return;
  const Index stride = (order * 3 / 2 + 16) / 16 * 16 + 8;  // whole cache lines, and no power of 2
  Buffer lower(stride * stride);
  for (Index k = 0; k < size(); ++k) std::copy_n(column(k) + k, size() - k, &lower[k * stride + k]);
  lower_ = std::move(lower);
  stride_ = stride;
}

void Cholesky::append(Buffer block, const Vec& scales) {
  const Index n_old = size();
  const Index n_new = length(scales);
  const Index order = n_old + n_new;
  if (n_new == 0) return;
  make_room(order);
  const blas::View border{block.data(), order};
  const blas::View corner{block.data() + n_old, order};
  divide(n_new, border);
  for (Index k = 0; k < n_old; ++k) {
    for (Index j = 0; j < n_new; ++j) column(k)[n_old + j] = block[j * order + k];
  }
  for (Index j = 0; j < n_new; ++j) {
    corner.data[j * order + j] += shift_ * scales[j];
    least_pivots_.push_back(kDependent * shift_ * scales[j]);
  }
  blas::add_gram(n_new, n_old, -1, border, corner);
  factorize_corner(n_old, corner, scales);
}

void Cholesky::factorize_corner(Index first, blas::View corner, const Vec& scales) {
  const Index n = length(scales);
  const auto copy_in = [&] {
    for (Index j = 0; j < n; ++j) {
      std::copy_n(corner.data + j * corner.stride + j, n - j, column(first + j) + first + j);
    }
  };
  copy_in();
  if (blas::factorize(n, {column(first) + first, stride_})) return;

  // Rounding has left a pivot at or below 0, which LAPACK cannot pass.
  copy_in();
  for (Index j = first; j < size(); ++j) {
    double* own = column(j) + j;
    for (Index k = first; k < j; ++k) simd().add(-column(k)[j], column(k) + j, own, size() - j);
    const double least = shift_ * scales[j - first];
    const bool is_sound = own[0] > least;
    const double pivot = std::sqrt(is_sound ? own[0] : least);
    own[0] = pivot;
    for (Index i = 1; i < size() - j; ++i) own[i] = is_sound ? own[i] / pivot : 0;
  }
}

// What a removed column held is rotated into those after it, in one sweep for all.
void Cholesky::remove(const Indices& places) {
  const Index n_old = size();
  const Index n_kept = n_old - length(places);
  std::vector<Buffer> removed;
  const auto without_rows = [&](Index k, double* out) {
    Index from = k;
    for (Index gone = length(removed); gone <= length(places); ++gone) {
      const Index end = gone < length(places) ? places[gone] : n_old;
      if (out + from - gone != column(k) + from) {
        std::copy(column(k) + from, column(k) + end, out + from - gone);
      }
      from = end + 1;
    }
  };
  for (Index k = 0; k < n_old; ++k) {
    const Index n_gone = length(removed);
    if (n_gone < length(places) && places[n_gone] == k) {
      Buffer held(n_old);
      without_rows(k, held.data());
      removed.push_back(std::move(held));
      continue;
    }
    const Index place = k - n_gone;
    double* own = column(place);
    without_rows(k, own);
    least_pivots_[place] = least_pivots_[k];
    for (Buffer& held : removed) {
      const double norm = std::sqrt(square(own[place]) + square(held[place]));
      simd().rotate(own[place] / norm, held[place] / norm, own + place, &held[place],
                    n_kept - place);
    }
  }
  least_pivots_.resize(n_kept);
}

void Cholesky::solve(Vec& x, double noise) {
  if (size() == 0) return;
  divide(1, {x.data(), size()});
  for (Index k = 0; k < size(); ++k) {
    const double pivot = column(k)[k];
    if (square(pivot) < least_pivots_[k] && std::abs(x[k] * pivot) < noise) x[k] = 0;
  }
  divide_by_transpose(x.data());
}

}  // namespace mistjax
