#include "methods/quadratic.h"

#include "linalg/simd.h"

namespace mistjax {
namespace {

// out += Σ steps[i]·lines[i], reading only the lines that count.
void add_lines(const double* const* lines, const double* steps, Index count, double* out, Index n) {
  const double* some[Simd::kStreams];
  double coef[Simd::kStreams];
  for (Index i = 0; i < count;) {
    Index n_lines = 0;
    for (; i < count && n_lines < Simd::kStreams; ++i) {
      some[n_lines] = lines[i];
      coef[n_lines] = steps[i];
      n_lines += steps[i] != 0 ? 1 : 0;
    }
    if (n_lines > 0) simd().combine(some, n_lines, coef, &out, 1, n);
  }
}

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
  void move_some(Index first, Index count, const double* steps, Vec& image) const override {
    add_lines(&columns_[first], steps, count, image.data(), image_size);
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
    const double total = class_sums_[k * n_classes_ + m] = simd().sum(w, n_);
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

// For one class and a dense X. The columns are standardized, times √w, so that a group's
// are read together and nothing else is.
class ByDenseColumns : public Quadratic {
 public:
  ByDenseColumns(const std::vector<Column>& columns, const Buffer& w) {
    image_size = length(w);
    const Index stride = pieces(image_size, 8) * 8;
    values_.resize(stride * length(columns));
    Buffer roots(image_size);
    for (Index i = 0; i < image_size; ++i) roots[i] = std::sqrt(w[i]);
    for (const Column& column : columns) {
      double* own = &values_[stride * length(columns_)];
      if (column.count == 0) std::fill_n(own, image_size, 0);  // the intercept's
      const double* x = column.count == 0 ? own : column.line.read(0, image_size, own);
      simd().standardize(x, column.center, column.factor, roots.data(), own, image_size);
      diagonal.push_back(simd().dot(own, own, image_size));
      columns_.push_back(own);
    }
  }

  double response(Index a, const Vec& image) const override {
    return simd().dot(columns_[a], image.data(), image_size);
  }
  void move(Index a, double step, Vec& image) const override {
    simd().add(step, columns_[a], image.data(), image_size);
  }
  double energy(const Vec& /*d*/, const Vec& image) const override {
    return simd().dot(image.data(), image.data(), image_size);
  }
  void respond_some(Index first, Index count, const Vec& image, double* out) const override {
    const double* vector = image.data();
    std::fill_n(out, count, 0);
    simd().dots(&columns_[first], count, &vector, 1, image_size, out);
  }
  void move_some(Index first, Index count, const double* steps, Vec& image) const override {
    add_lines(&columns_[first], steps, count, image.data(), image_size);
  }

 private:
  Buffer values_;
  Vectors columns_;
};

// For one class and a sparse X, where a column has so few entries that all else shows. The
// columns are packed side by side, scaled and times √w. The image ends with its level and
// its sum.
class BySparseColumns : public Quadratic {
 public:
  BySparseColumns(const std::vector<Column>& columns, const Buffer& w) : n_(length(w)), roots_(n_) {
    image_size = n_ + 2;
    for (Index i = 0; i < n_; ++i) roots_[i] = std::sqrt(w[i]);
    const double total = simd().sum(w.data(), n_);
    Index n_entries = 0;
    for (const Column& column : columns) n_entries += column.count;
    rows_.resize(n_entries);
    values_.resize(n_entries);
    Index first = 0;
    for (const Column& column : columns) {
      const double center = column.center * column.factor;
      double overlap = 0;
      double squares = 0;
      for (Index e = 0; e < column.count; ++e) {
        const double root = roots_[rows_[first + e] = column.rows[e]];
        const double value = values_[first + e] = column.values[e] * column.factor * root;
        overlap += value * root;
        squares += square(value);
      }
      columns_.push_back({first, first + column.count, center, overlap, overlap - center * total});
      diagonal.push_back(std::max(squares + center * (center * total - 2 * overlap), 0.0));
      first += column.count;
    }
  }

  double response(Index a, const Vec& image) const override {
    return response(columns_[a], image.data(), ends_of(image));
  }
  void move(Index a, double step, Vec& image) const override {
    changing(image, [&](double* rows, Ends& ends) { move(columns_[a], step, rows, ends); });
  }
  double energy(const Vec& /*d*/, const Vec& image) const override {
    Vec whole(image.begin(), image.begin() + n_);
    simd().add(image[n_], roots_.data(), whole.data(), n_);
    return dot(whole, whole);
  }

  void respond_all(const Vec& image, Vec& out) const override {
    const Ends ends = ends_of(image);
    for (Index a = 0; a < length(out); ++a) out[a] = response(columns_[a], image.data(), ends);
  }
  void move_all(const Vec& steps, Vec& image) const override {
    changing(image, [&](double* rows, Ends& ends) {
      for (Index a = 0; a < length(steps); ++a) move(columns_[a], steps[a], rows, ends);
    });
  }
  double sweep(const std::vector<Single>& singles, Vec& values, Vec& image) const override {
    double largest = 0;
    changing(image, [&](double* rows, Ends& ends) {
      for (Index a = 0; a < length(values); ++a) {
        const double old = values[a];
        const double value = values[a] =
            singles[a].threshold(old, response(columns_[a], rows, ends));
        move(columns_[a], value - old, rows, ends);
        largest = std::max(largest, std::abs(value - old) * singles[a].curvature);
      }
    });
    return std::isnan(image[n_]) ? kNan : largest;
  }

 private:
  struct Packed {
    Index first;
    Index end;
    double center;
    double overlap;
    double centered_overlap;
  };
  struct Ends {  // of the image, held in registers
    double level;
    double sum;
  };

  Ends ends_of(const Vec& image) const { return {image[n_], image[n_ + 1]}; }
  template <class Change>
  void changing(Vec& image, const Change& change) const {
    Ends ends = ends_of(image);
    change(image.data(), ends);
    image[n_] = ends.level;
    image[n_ + 1] = ends.sum;
  }

  double response(const Packed& column, const double* image, const Ends& ends) const {
    double even = 0;
    double odd = 0;
    Index e = column.first;
    for (; e + 2 <= column.end; e += 2) {
      even += values_[e] * image[rows_[e]];
      odd += values_[e + 1] * image[rows_[e + 1]];
    }
    if (e < column.end) even += values_[e] * image[rows_[e]];
    return (even + odd) + (ends.level * column.overlap - column.center * ends.sum);
  }
  void move(const Packed& column, double step, double* image, Ends& ends) const {
    for (Index e = column.first; e < column.end; ++e) image[rows_[e]] += step * values_[e];
    ends.level -= step * column.center;
    ends.sum += step * column.centered_overlap;
  }

  Index n_;
  Buffer roots_;
  Storage<std::int32_t> rows_;
  Buffer values_;
  std::vector<Packed> columns_;
};

}  // namespace

void Quadratic::respond_some(Index first, Index count, const Vec& image, double* out) const {
  for (Index i = 0; i < count; ++i) out[i] = response(first + i, image);
}

void Quadratic::move_some(Index first, Index count, const double* steps, Vec& image) const {
  for (Index i = 0; i < count; ++i) {
    if (steps[i] != 0) move(first + i, steps[i], image);
  }
}

void Quadratic::respond_all(const Vec& image, Vec& out) const {
  respond_some(0, length(out), image, out.data());
}

void Quadratic::move_all(const Vec& steps, Vec& image) const {
  move_some(0, length(steps), steps.data(), image);
}

double Quadratic::threshold(Index a, const Single& single, double& value, Vec& image) const {
  const double old = value;
  value = single.threshold(old, response(a, image));
  if (value != old) move(a, value - old, image);
  return std::abs(value - old) * single.curvature;
}

double Quadratic::sweep(const std::vector<Single>& singles, Vec& values, Vec& image) const {
  double largest = 0;
  for (Index a = 0; a < length(values); ++a)
    largest = worse(largest, threshold(a, singles[a], values[a], image));
  return largest;
}

std::unique_ptr<Quadratic> by_matrix(Hessian& hessian, const Indices& coordinates) {
  return std::make_unique<ByMatrix>(hessian, coordinates);
}

std::unique_ptr<Quadratic> by_columns(const Problem& problem, const RowCurvature& curvature,
                                      const Indices& coordinates) {
  Design& design = problem.design;
  if (problem.n_classes == 1 &&
      design.policy.packed_columns(design.is_sparse(), length(coordinates) * design.n_rows)) {
    const std::vector<Column> columns = design.columns(coordinates);
    if (design.is_sparse()) return std::make_unique<BySparseColumns>(columns, curvature.diagonal);
    return std::make_unique<ByDenseColumns>(columns, curvature.diagonal);
  }
  return std::make_unique<ByColumns>(problem, curvature, coordinates);
}

}  // namespace mistjax
