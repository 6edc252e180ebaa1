#include "cholesky.h"

#include "simd.h"

namespace mistjax {
namespace {

constexpr double kDependent = 100;  // a squared pivot within this many shifts is the shift alone

// dtrsm copies the factor first, which costs more than substituting for this many columns.
constexpr Index kFewColumns = 48;

}  // namespace

void Cholesky::divide_few(Index n_columns, blas::View b) {
  constexpr Index kBand = 8;
  Vec coef(kBand * n_columns);
  std::vector<double*> rests(n_columns);
  const double* lines[kBand];
  for (Index first = 0; first < size(); first += kBand) {
    const Index end = std::min(first + kBand, size());
    for (Index k = first; k < end; ++k) {
      const double* own = column(k);
      const double inverse = 1 / own[k];
      lines[k - first] = own + end;
      for (Index j = 0; j < n_columns; ++j) {
        double* x = b.data + j * b.stride;
        const double step = -(x[k] *= inverse);
        for (Index i = k + 1; i < end; ++i) x[i] += step * own[i];
        coef[(k - first) * n_columns + j] = step;
      }
    }
    for (Index j = 0; j < n_columns; ++j) rests[j] = b.data + j * b.stride + end;
    simd().combine(lines, end - first, coef.data(), rests.data(), n_columns, size() - end);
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
  if (n_new > kFewColumns) {
    blas::divide(n_old, n_new, {lower_.data(), stride_}, border);
  } else {
    divide_few(n_new, border);
  }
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
  const blas::View lower{lower_.data(), stride_};
  blas::divide(size(), lower, x.data(), false);
  for (Index k = 0; k < size(); ++k) {
    const double pivot = column(k)[k];
    if (square(pivot) < least_pivots_[k] && std::abs(x[k] * pivot) < noise) x[k] = 0;
  }
  blas::divide(size(), lower, x.data(), true);
}

}  // namespace mistjax
