#include "arguments.h"

#include <cstring>
#include <stdexcept>

#include "simd.h"

namespace mistjax {

void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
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

Vec Array::to_vec(Index count) const {
  Vec values(count);
  read(0, count, values.data());
  return values;
}

double Array::at(Index place) const {
  double value = 0;
  read(place, 1, &value);
  return value;
}

Arguments::Arguments(std::string_view names, const std::vector<Array>& arrays) {
  while (!names.empty()) {
    const std::string word(names.substr(0, names.find(' ')));
    names.remove_prefix(std::min(word.size() + 1, names.size()));
    if (const auto equals = word.find('='); equals != std::string::npos) {
      settings_[word.substr(0, equals)] = std::stoll(word.substr(equals + 1));
    } else {
      arrays_.emplace(word, arrays.at(arrays_.size()));
    }
  }
}

const Array& Arguments::array(std::string_view name) const {
  const auto found = arrays_.find(name);
  if (found == arrays_.end()) throw std::invalid_argument("no array " + std::string(name));
  return found->second;
}

double Arguments::number_or(std::string_view name, double otherwise) const {
  return has(name) ? number(name) : otherwise;
}

Index Arguments::setting(std::string_view name) const {
  const auto found = settings_.find(name);
  if (found == settings_.end()) throw std::invalid_argument("no setting " + std::string(name));
  return found->second;
}

}  // namespace mistjax
