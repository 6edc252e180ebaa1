#include "quadratic.h"

#include "simd.h"

namespace mistjax {
namespace {

class ByMatrix : public Quadratic {
 public:
  ByMatrix(Hessian& hessian, const Indices& coordinates) {
    hessian.include(coordinates);
    image_size = hessian.size();
    for (const Index c : coordinates) {
      slots_.push_back(hessian.slot(c));
      columns_.push_back(hessian.column(c));
      diagonal.push_back(hessian.diagonal(c));
    }
  }

  double response(Index a, const Vec& image) const override { return image[slots_[a]]; }
  void move(Index a, double step, Vec& image) const override {
    simd().add(step, columns_[a], image.data(), image_size);
  }
  double energy(const Vec& d, const Vec& image) const override {
    double total = 0;
    for (Index a = 0; a < length(d); ++a) total += d[a] * image[slots_[a]];
    return total;
  }

 private:
  Indices slots_;
  Vectors columns_;
};

// A row's Hessian is diag(own) − ccᵀ. Centring would touch every row of a sparse column, so its
// part of the change in η is kept apart, as a level for each class. With e for the rest, the image
// holds own∘e for each class, then c·e, then the levels, and then each class's sum of the Hessian's
// image.
class ByColumns : public Quadratic {
 public:
  ByColumns(const Problem& problem, const RowCurvature& curvature, const Indices& coordinates)
      : n_(problem.design.n_rows),
        n_classes_(problem.n_classes),
        coupling_(curvature.coupling),
        own_(curvature.diagonal),
        shared_(n_classes_ * n_),
        levels_(shared_ + (coupling_.empty() ? 0 : n_)),
        totals_(levels_ + n_classes_),
        class_sums_(n_classes_ * n_classes_),
        overlaps_(coordinates.size() * n_classes_) {
    image_size = totals_ + n_classes_;
    for (Index i = 0; i < length(coupling_); ++i) own_[i] += square(coupling_[i]);
    Indices features;
    for (const Index c : coordinates) {
      features.push_back(c / n_classes_);
      classes_.push_back(c % n_classes_);
    }
    columns_ = problem.design.columns(features);
    diagonal.resize(coordinates.size());
    for (Index k = 0; k < n_classes_; ++k) {
      for (Index m = 0; m < n_classes_; ++m) measure(curvature, k, m);
    }
  }

  double response(Index a, const Vec& image) const override {
    const Column& column = columns_[a];
    const Index k = classes_[a];
    double raw = column.dot(&image[k * n_]) - column.center * image[totals_ + k];
    if (!coupling_.empty()) raw -= column.weighted_dot(&coupling_[k * n_], &image[shared_]);
    for (Index m = 0; m < n_classes_; ++m)
      raw += image[levels_ + m] * overlaps_[a * n_classes_ + m];
    return raw * column.factor;
  }

  void move(Index a, double step, Vec& image) const override {
    const Column& column = columns_[a];
    const Index k = classes_[a];
    const double t = step * column.factor;
    column.weighted_add(t, &own_[k * n_], &image[k * n_]);
    if (!coupling_.empty()) column.weighted_add(t, &coupling_[k * n_], &image[shared_]);
    image[levels_ + k] -= t * column.center;
    for (Index m = 0; m < n_classes_; ++m) {
      const double centered =
          overlaps_[a * n_classes_ + m] - column.center * class_sums_[k * n_classes_ + m];
      image[totals_ + m] += t * centered;
    }
  }

  double energy(const Vec& /*d*/, const Vec& image) const override {
    double total = 0;
    for (Index k = 0; k < n_classes_; ++k) {
      for (Index i = k * n_; i < (k + 1) * n_; ++i) {
        if (own_[i] > 0) total += square(image[i] + own_[i] * image[levels_ + k]) / own_[i];
      }
    }
    for (Index i = 0; i < levels_ - shared_; ++i) {
      double shared = image[shared_ + i];
      for (Index k = 0; k < n_classes_; ++k) shared += coupling_[k * n_ + i] * image[levels_ + k];
      total -= square(shared);
    }
    return total;
  }

 private:
  void measure(const RowCurvature& curvature, Index k, Index m) {
    Buffer scratch;
    const double* w = between_classes(curvature, k, m, n_, scratch);
    if (w == nullptr) return;
    const double total = class_sums_[k * n_classes_ + m] = sum(w, n_);
    for (Index a = 0; a < length(columns_); ++a) {
      if (classes_[a] != k) continue;
      const double overlap = overlaps_[a * n_classes_ + m] = columns_[a].dot(w);
      if (k == m) diagonal[a] = columns_[a].squares(w, total, overlap);
    }
  }

  Index n_;
  Index n_classes_;
  const Buffer& coupling_;
  Buffer own_;
  Index shared_;  // where each part of the image begins
  Index levels_;
  Index totals_;
  Vec class_sums_;  // of the rows' Hessians
  Vec overlaps_;    // the same, weighted by each column's values
  std::vector<Column> columns_;
  Indices classes_;
};

// The same for one class and a sparse X, where a column has so few entries that all else shows. The
// columns are packed side by side, weighted and scaled, and the image ends with its level and its
// sum.
class BySparseColumns : public Quadratic {
 public:
  BySparseColumns(const std::vector<Column>& columns, const Buffer& w) : w_(w), n_(length(w)) {
    image_size = n_ + 2;
    const double total = sum(w.data(), n_);
    Index n_entries = 0;
    for (const Column& column : columns) n_entries += column.count;
    entries_.resize(n_entries);
    Entry* next = entries_.data();
    for (const Column& column : columns) {
      Entry* const first = next;
      const double center = column.center * column.factor;
      double overlap = 0;
      double squares = 0;
      for (Index e = 0; e < column.count; ++e, ++next) {
        const double value = column.values[e] * column.factor;
        *next = {value, w[column.rows[e]] * value, column.rows[e]};
        overlap += next->weighted;
        squares += next->weighted * value;
      }
      columns_.push_back({first, next, center, overlap, overlap - center * total});
      diagonal.push_back(std::max(squares + center * (center * total - 2 * overlap), 0.0));
    }
  }

  double response(Index a, const Vec& image) const override {
    const Packed& column = columns_[a];
    double total = 0;
    for (const Entry* e = column.first; e < column.last; ++e) total += e->value * image[e->row];
    return total + image[n_] * column.overlap - column.center * image[n_ + 1];
  }

  void move(Index a, double step, Vec& image) const override {
    const Packed& column = columns_[a];
    for (const Entry* e = column.first; e < column.last; ++e) image[e->row] += step * e->weighted;
    image[n_] -= step * column.center;
    image[n_ + 1] += step * column.centered_overlap;
  }

  double energy(const Vec& /*d*/, const Vec& image) const override {
    double total = 0;
    for (Index i = 0; i < n_; ++i) {
      if (w_[i] > 0) total += square(image[i] + w_[i] * image[n_]) / w_[i];
    }
    return total;
  }

 private:
  struct Entry {
    double value;
    double weighted;
    Index row;
  };
  struct Packed {
    const Entry* first;
    const Entry* last;
    double center;
    double overlap;
    double centered_overlap;
  };

  const Buffer& w_;
  Index n_;
  std::vector<Entry, Aligned<Entry>> entries_;
  std::vector<Packed> columns_;
};

}  // namespace

std::unique_ptr<Quadratic> by_matrix(Hessian& hessian, const Indices& coordinates) {
  return std::make_unique<ByMatrix>(hessian, coordinates);
}

std::unique_ptr<Quadratic> by_columns(const Problem& problem, const RowCurvature& curvature,
                                      const Indices& coordinates) {
  if (problem.n_classes == 1) {
    const std::vector<Column> columns = problem.design.columns(coordinates);
    if (columns[0].rows != nullptr)
      return std::make_unique<BySparseColumns>(columns, curvature.diagonal);
  }
  return std::make_unique<ByColumns>(problem, curvature, coordinates);
}

}  // namespace mistjax
