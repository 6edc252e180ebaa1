#include "interface/arguments.h"

#include <cstring>
#include <stdexcept>

#include "linalg/simd.h"

namespace mistjax {
namespace {

// Takes it from the front of `text`.
std::string_view next_word(std::string_view& text) {
  const std::string_view word = text.substr(0, text.find(' '));
  text.remove_prefix(std::min(word.size() + 1, text.size()));
  return word;
}

std::string shape_text(const Index* lengths, Index count) {
  std::string text;
  for (Index a = 0; a < count; ++a) text += (a > 0 ? ", " : "") + std::to_string(lengths[a]);
  return "(" + text + ")";
}

[[noreturn]] void refuse(std::string_view name, const std::string& fault) {
  throw std::invalid_argument(std::string(name) + " " + fault);
}

}  // namespace

void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
}

Array::Array(void* address, Dtype type, const std::int64_t* lengths, Index n_lengths)
    : data(address), dtype(type), size(1), n_axes(n_lengths) {
  for (Index a = 0; a < n_axes; ++a) size *= lengths[a];
  std::copy_n(lengths, std::min(n_axes, kMostAxes), shape.begin());
}

Array Array::of_batch(void* address, Dtype type, const std::int64_t* lengths, Index n_lengths,
                      Index n_members) {
  require(n_lengths > 0 && (lengths[0] == 1 || lengths[0] == n_members),
          "an array has no axis for the members");
  Array first(address, type, lengths + 1, n_lengths - 1);
  if (lengths[0] > 1) first.member_bytes = first.size * first.item_size();
  return first;
}

void Array::require_shape(std::string_view name, const Index* wanted, Index n_wanted) const {
  if (n_axes == n_wanted && std::equal(wanted, wanted + n_wanted, shape.begin())) return;
  const std::string own =
      n_axes > kMostAxes ? "too many axes" : "the shape " + shape_text(shape.data(), n_axes);
  refuse(name, "has " + own + ", and must have " + shape_text(wanted, n_wanted));
}

Index Array::item_size() const {
  Index bytes = 0;
  require(with_type(dtype, [&](auto item) { bytes = sizeof item; }), "an unknown dtype");
  return bytes;
}

void Array::read(Index first, Index count, double* out) const {
  require(first >= 0 && count >= 0 && count <= size - first, "an array is too short");
  if (count == 0) return;
  const Index bytes = item_size();
  simd().load(dtype, static_cast<const char*>(data) + first * bytes, bytes, count, 0, out);
}

void Array::write(Index first, Index count, const double* values) const {
  require(first >= 0 && count >= 0 && count <= size - first, "a result is too short");
  with_type(dtype, [&](auto item) {
    auto* out = static_cast<decltype(item)*>(data) + first;
    for (Index i = 0; i < count; ++i) out[i] = static_cast<decltype(item)>(values[i]);
  });
}

void Array::clear() const {
  if (size > 0) std::memset(data, 0, size * item_size());
}

Vec Array::to_vec() const {
  Vec values(size);
  read(0, size, values.data());
  return values;
}

double Array::at(Index place) const {
  double value = 0;
  read(place, 1, &value);
  return value;
}

void Arguments::parse(std::string_view names, const std::vector<Array>& arrays) {
  while (!names.empty()) {
    const std::string word(next_word(names));
    if (const auto equals = word.find('='); equals != std::string::npos) {
      given_->settings[word.substr(0, equals)] = std::stoll(word.substr(equals + 1));
    } else {
      given_->arrays.emplace(word, arrays.at(given_->arrays.size()));
    }
  }
  require(given_->arrays.size() == arrays.size(), "an array has no name of its own");
}

void Arguments::require_declared(std::string_view name, bool is_array) const {
  const auto is_it = [&](const Declaration& own) {
    return own.name == name && own.is_array == is_array;
  };
  if (std::none_of(first_, last_, is_it)) refuse(name, "is unknown");
}

bool Arguments::has(std::string_view name) const {
  if (given_->arrays.find(name) != given_->arrays.end()) return true;
  require_declared(name, true);
  return false;
}

void Arguments::check_names() const {
  for (const auto& entry : given_->arrays) require_declared(entry.first, true);
  for (const auto& entry : given_->settings) require_declared(entry.first, false);
  for (const Declaration* own = first_; own != last_; ++own) {
    const bool is_given = own->is_array ? has(own->name) : given_->settings.count(own->name) > 0;
    if (!is_given && !own->is_optional) refuse(own->name, "is missing");
  }
}

void Arguments::check_shape(const Declaration& declaration) {
  if (!declaration.is_array || !has(declaration.name)) return;
  const Array given = array(declaration.name);
  std::array<Index, Array::kMostAxes> wanted{};
  Index n_axes = 0;
  for (std::string_view axes = declaration.axes; !axes.empty(); ++n_axes) {
    const std::string_view axis = next_word(axes);
    const std::string_view name = axis.substr(0, axis.find("+1"));
    const Index added = name == axis ? 0 : 1;
    const auto known =
        given_->settings.try_emplace(std::string(name), given.shape[n_axes] - added).first;
    wanted[n_axes] = known->second + added;
  }
  given.require_shape(declaration.name, wanted.data(), n_axes);
}

Array Arguments::array(std::string_view name) const {
  const auto found = given_->arrays.find(name);
  if (found == given_->arrays.end()) refuse(name, "is missing");
  return found->second.of_member(member_);
}

double Arguments::number_or(std::string_view name, double otherwise) const {
  return has(name) ? number(name) : otherwise;
}

Index Arguments::setting(std::string_view name) const {
  const auto found = given_->settings.find(name);
  if (found == given_->settings.end()) refuse(name, "is missing");
  return found->second;
}

}  // namespace mistjax
