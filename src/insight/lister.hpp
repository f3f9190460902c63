// Answers a backend's request for one page of a view.
#pragma once

#include "invalidator/store.hpp"

namespace cachematic::insight {

// Writes the fields of a page.
class PageWriter {
 public:
  explicit PageWriter(protocol::Page& page) : page_(page) { page.size = 0; }
  bool full() const { return page_.size >= protocol::Page::kFull; }

  void null() { protocol::put(*this, protocol::Field::kNull); }
  void integer(std::int64_t value, bool present = true) { present ? tagged(protocol::Field::kInteger, value) : null(); }
  void real(std::optional<double> value) { value ? tagged(protocol::Field::kReal, *value) : null(); }
  void boolean(bool value) { tagged(protocol::Field::kBoolean, value); }
  // An empty text is null.
  void utf8(std::string_view text) { text.empty() ? null() : bytes(protocol::Field::kUtf8, text); }
  void local_text(std::string_view text) { text.empty() ? null() : bytes(protocol::Field::kLocalText, text); }
  void integers(std::span<const std::int64_t> values) {
    bytes(protocol::Field::kIntegers, {reinterpret_cast<const char*>(values.data()), values.size_bytes()});
  }
  void bytes(protocol::Field field, std::string_view value) {
    protocol::put(*this, field);
    protocol::put_bytes(*this, value);
  }
  // `form` may be null, for no read; `values` may be empty, if they are not known.
  void read(const core::String* form, std::string_view values);

  void append(const char* data, std::size_t size);

 private:
  template <class T>
  void tagged(protocol::Field field, T value) {
    protocol::put(*this, field);
    protocol::put(*this, value);
  }

  protocol::Page& page_;
  const core::String* last_form_ = nullptr;
};

// Fills the page with rows from the cursor on, and sets page.next. `key`, unless empty, is the one entry wanted.
void list(invalidator::Store& store, const protocol::PageRequest& request, std::string_view key, protocol::Page& page);

}  // namespace cachematic::insight
