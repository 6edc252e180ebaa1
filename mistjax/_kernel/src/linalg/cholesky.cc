#include "linalg/cholesky.h"

#include "linalg/simd.h"

namespace mistjax {
namespace {

constexpr double kDependent = 100;  // a squared pivot within this many shifts is the shift alone

// Substitution goes a panel of columns at a time, and threads share what lies below it.
constexpr Index kPanel = 96;
constexpr Index kBand = 8;  // columns read together
constexpr Index kTaskRows = 256;

// A whole band's loops are unrolled.
template <class Use>
void with_width(Index width, const Use& use) {
  width == kBand ? use(std::integral_constant<Index, kBand>()) : use(width);
}

}  // namespace

void Cholesky::eliminate(Index first, Index end, Index top, Index bottom, Index n_columns, View b) {
  double coef[kBand * kBand];
  double* rests[kBand];
  const double* lines[kBand];
  for (Index left = first; left < end; left += kBand) {
    const Index n_lines = std::min(kBand, end - left);
    for (Index k = 0; k < n_lines; ++k) lines[k] = column(left + k) + top;
    for (Index done = 0; done < n_columns; done += kBand) {
      const Index m = std::min(kBand, n_columns - done);
      for (Index j = 0; j < m; ++j) {
        double* x = b.data + (done + j) * b.stride;
        rests[j] = x + top;
        for (Index k = 0; k < n_lines; ++k) coef[k * m + j] = -x[left + k];
      }
      simd().combine(lines, n_lines, coef, rests, m, bottom - top);
    }
  }
}

void Cholesky::divide_in_panel(Index first, Index end, Index n_columns, View b) {
  for (Index left = first; left < end; left += kBand) {
    const Index width = std::min(kBand, end - left);
    double inverses[kBand];
    for (Index k = 0; k < width; ++k) inverses[k] = 1 / column(left + k)[left + k];
    const double* corner = column(left) + left;
    for (Index j = 0; j < n_columns; ++j) {
      double* x = b.data + j * b.stride + left;
      with_width(width, [&](auto n) {
        for (Index i = 0; i < n; ++i) {
          double rest = x[i];
          for (Index k = 0; k < i; ++k) rest -= corner[k * stride_ + i] * x[k];
          x[i] = rest * inverses[i];
        }
      });
    }
    if (left + width < end) eliminate(left, left + width, left + width, end, n_columns, b);
  }
}

void Cholesky::eliminate_below(Index first, Index end, Index n_columns, View b) {
  const Index n_below = size() - end;
  const Index height = std::max(kTaskRows, pieces(n_below, 4 * kBand) * kBand);
  const double cost = real((end - first) * n_below) * (1 + real(n_columns) / 4);
  workers_.run(pieces(n_below, height), cost, [&](Index task) {
    const Index top = end + task * height;
    eliminate(first, end, top, std::min(top + height, size()), n_columns, b);
  });
}

void Cholesky::divide(Index n_columns, View b) {
  for (Index first = 0; first < size(); first += kPanel) {
    const Index end = std::min(first + kPanel, size());
    divide_in_panel(first, end, n_columns, b);
    eliminate_below(first, end, n_columns, b);
  }
}

void Cholesky::subtract_solved(Index left, Index top, Index bottom, double* x) {
  const double* lines[kBand];
  const double* solved = x + top;
  double sums[kBand] = {};
  for (Index k = 0; k < kBand; ++k) lines[k] = column(left + k) + top;
  simd().dots(lines, kBand, &solved, 1, bottom - top, sums);
  for (Index k = 0; k < kBand; ++k) x[left + k] -= sums[k];
}

void Cholesky::divide_by_transpose(double* x) {
  for (Index first = (size() - 1) / kPanel * kPanel; first >= 0; first -= kPanel) {
    const Index end = std::min(first + kPanel, size());
    const Index n_below = size() - end;
    workers_.run(n_below > 0 ? kPanel / kBand : 0, real(kPanel * n_below),
                 [&](Index task) { subtract_solved(first + task * kBand, end, size(), x); });
    for (Index left = (end - 1) / kBand * kBand; left >= first; left -= kBand) {
      if (left + kBand < end) subtract_solved(left, left + kBand, end, x);
      with_width(std::min(kBand, end - left), [&](auto n) {
        for (Index k = n - 1; k >= 0; --k) {
          const double* own = column(left + k) + left;
          double rest = x[left + k];
          for (Index i = n - 1; i > k; --i) rest -= own[i] * x[left + i];
          x[left + k] = rest * (1 / own[k]);  // which need not wait for the sum
        }
      });
    }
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
  const View border{block.data(), order};
  const View corner{block.data() + n_old, order};
  divide(n_new, border);
  for (Index k = 0; k < n_old; ++k) {
    for (Index j = 0; j < n_new; ++j) column(k)[n_old + j] = block[j * order + k];
  }
  for (Index j = 0; j < n_new; ++j) {
    corner.data[j * order + j] += shift_ * scales[j];
    least_pivots_.push_back(kDependent * shift_ * scales[j]);
  }
  add_gram(n_new, n_old, -1, border, corner);
  factorize(n_old, order, border);
}

void Cholesky::factorize(Index first, Index end, View rest) {
  if (end - first == 1) {
    // Rounding may have left a pivot at or below 0.
    const double least = least_pivots_[first] / kDependent;
    const bool is_sound = rest.data[first] > least;
    double* own = column(first);
    own[first] = std::sqrt(is_sound ? rest.data[first] : least);
    const double inverse = is_sound ? 1 / own[first] : 0;
    for (Index i = first + 1; i < size(); ++i) own[i] = rest.data[i] * inverse;
    return;
  }
  const Index width = end - first > kPanel ? kPanel : end - first > kBand ? kBand : 1;
  for (Index left = first; left < end; left += width) {
    const Index count = std::min(width, end - left);
    const View part{rest.data + (left - first) * rest.stride, rest.stride};
    for (Index k = first; k < left; ++k) {
      for (Index j = 0; j < count; ++j) part.data[j * part.stride + k] = column(k)[left + j];
    }
    eliminate_below(first, left, count, part);
    factorize(left, left + count, part);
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
  const Index n_before = places.front();  // these columns only lose rows
  workers_.run(pieces(n_before, kPanel), real(n_before * (n_old - n_before)), [&](Index task) {
    for (Index k = task * kPanel; k < std::min((task + 1) * kPanel, n_before); ++k)
      without_rows(k, column(k));
  });
  for (Index k = n_before; k < n_old; ++k) {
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
