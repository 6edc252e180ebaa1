#include "methods/hessian.h"

#include <utility>

#include "linalg/simd.h"

namespace mistjax {

const double* between_classes(const RowCurvature& curvature, Index k, Index m, Index n_rows,
                              Buffer& scratch) {
  if (k == m) return &curvature.diagonal[k * n_rows];
  if (curvature.coupling.empty()) return nullptr;
  const double* first = &curvature.coupling[k * n_rows];
  const double* second = &curvature.coupling[m * n_rows];
  scratch.resize(n_rows);
  for (Index i = 0; i < n_rows; ++i) scratch[i] = -first[i] * second[i];
  return scratch.data();
}

void Hessian::reset(std::shared_ptr<const RowCurvature> curvature) {
  curvature_ = std::move(curvature);
  slots_.resize(predictor_.n_coordinates(), -1);
  for (const Index c : members_) slots_[c] = -1;
  members_.clear();
  n_assigned_ = 0;
  if (!is_gram()) return;
  members_ = slots_ = indices_below(predictor_.n_coordinates());
  entries_ = predictor_.gram->data();
  stride_ = size();
}

void Hessian::assign(std::shared_ptr<const RowCurvature> curvature, const Indices& coordinates,
                     const Buffer& matrix) {
  reset(std::move(curvature));
  members_ = coordinates;
  n_assigned_ = size();
  make_room(0);
  for (Index s = 0; s < size(); ++s) {
    slots_[members_[s]] = s;
    for (Index t = 0; t < size(); ++t)
      storage_[s * stride_ + t] = (matrix[s * size() + t] + matrix[t * size() + s]) / 2;
  }
}

void Hessian::include(const Indices& coordinates) {
  const Index n_old = size();
  for (const Index c : coordinates) {
    if (slots_[c] < 0) members_.push_back(c);
  }
  if (size() == n_old) return;
  const auto first_added = members_.begin() + n_old;
  std::sort(first_added, members_.end());
  for (Index s = n_old; s < size(); ++s) slots_[members_[s]] = s;
  std::inplace_merge(members_.begin(), first_added, members_.end());
  make_room(n_old);
  for (Index s = 0; s < n_assigned_; ++s) {
    for (Index t = n_old; t < size(); ++t)
      storage_[s * stride_ + t] = storage_[t * stride_ + s] = 0;
  }

  const Index n_classes = predictor_.n_classes;
  List<Indices> old(n_classes);
  List<Indices> added(n_classes);
  for (const Index c : members_) {
    if (slots_[c] < n_assigned_) continue;
    const Index k = c - predictor_.feature_of(c) * n_classes;
    (slots_[c] < n_old ? old : added)[k].push_back(c);
  }
  for (Index k = 0; k < n_classes; ++k) {
    for (Index m = 0; m < n_classes && !added[k].empty(); ++m) {
      fill(old[m], added[k]);
      if (m <= k) fill(added[m], added[k]);
    }
  }
}

void Hessian::add_image(const Indices& some, const Vec& to, Vec& from, Vec& image) const {
  const double* columns[Simd::kStreams];
  double steps[Simd::kStreams];
  double* out = image.data();
  Index count = 0;
  for (const Index c : some) {
    if (to[c] == from[c]) continue;
    columns[count] = column(c);
    steps[count] = to[c] - from[c];
    from[c] = to[c];
    if (++count == Simd::kStreams)
      simd().combine(columns, std::exchange(count, 0), steps, &out, 1, size());
  }
  if (count > 0) simd().combine(columns, count, steps, &out, 1, size());
}

Vec Hessian::times(const Indices& coordinates, const Vec& v) const {
  Indices slots = coordinates;
  for (Index& c : slots) c = slots_[c];
  Vec image(v.size());
  for (Index j = 0; j < length(v); ++j) {
    const double* own = column(coordinates[j]);
    for (Index k = 0; k < length(v); ++k) image[k] += v[j] * own[slots[k]];
  }
  return image;
}

void Hessian::make_room(Index n_old) {
  if (size() <= stride_) return;
  const Index stride = (size() * 3 / 2 + 16) / 16 * 16 + 8;  // whole cache lines, and no power of 2
  // Its factor takes as much again, and each is copied as it grows.
  if (3 * square(real(size())) * sizeof(double) > predictor_.design.memory) throw std::bad_alloc();
  Buffer storage(stride * stride);
  for (Index s = 0; s < n_old; ++s)
    std::copy_n(&storage_[s * stride_], n_old, &storage[s * stride]);
  storage_ = std::move(storage);
  entries_ = storage_.data();
  stride_ = stride;
}

void Hessian::fill(const Indices& a, const Indices& b) {
  if (a.empty() || b.empty()) return;
  const Design& design = predictor_.design;
  const Index n_classes = predictor_.n_classes;
  const auto features_of = [&](Indices coordinates) {
    for (Index& c : coordinates) c = predictor_.feature_of(c);
    return coordinates;
  };
  const Indices left = features_of(a);
  const Indices right = features_of(b);

  Buffer scratch;
  const double* w =
      between_classes(*curvature_, a[0] % n_classes, b[0] % n_classes, design.n_rows, scratch);
  Buffer block;
  if (w != nullptr && predictor_.gram == nullptr)
    block = design.cross(left, &a == &b ? left : right, w);
  if (block.empty()) block.assign(a.size() * b.size(), 0);
  for (Index g = 0; g < length(b) && w != nullptr && predictor_.gram != nullptr; ++g) {
    const double* column = &(*predictor_.gram)[right[g] * (design.n_features + 1)];
    for (Index f = 0; f < length(a); ++f) block[g * length(a) + f] = column[left[f]];
  }

  // Each half is written along its columns.
  Indices in_a = a;
  Indices in_b = b;
  for (Index& c : in_a) c = slots_[c];
  for (Index& c : in_b) c = slots_[c];
  for (Index g = 0; g < length(b); ++g) {
    double* column = &storage_[in_b[g] * stride_];
    for (Index f = 0; f < length(a); ++f) column[in_a[f]] = block[g * length(a) + f];
  }
  for (Index f = 0; f < length(a) && &a != &b; ++f) {
    double* column = &storage_[in_a[f] * stride_];
    for (Index g = 0; g < length(b); ++g) column[in_b[g]] = block[g * length(a) + f];
  }
}

}  // namespace mistjax
