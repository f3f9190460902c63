// One read of one entry: a template, its values, and the postings by which a change finds it.
#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string_view>

#include "core/graph.hpp"

namespace cachematic::invalidator {

class Template;

struct Posting {
  std::uint32_t index : 31;
  std::uint32_t filter : 1;  // of a Bloom filter
  std::uint32_t value;       // a hash; or where among the read's bytes that filter, or an interval, lies
};

// Its values, the ends of its intervals, and its postings follow it in one allocation.
struct Read : core::Attachment {
  Template* form;
  core::Entry* entry;
  std::uint32_t statement;         // which to run again when a change matches, or 0
  std::uint32_t use;               // the statement's number in the statistics
  std::uint64_t values_size : 21;  // a scope's record bounds it
  std::uint64_t postings_at : 23;
  std::uint64_t posting_count : 20;

  // Ends and postings may be computed from the values, so the record does not bound them.
  static bool can_hold(std::size_t bytes, std::size_t postings) {
    return bytes + alignof(Posting) <= (1U << 23U) && postings < (1U << 20U);
  }

  const char* bytes() const { return reinterpret_cast<const char*>(this + 1); }
  std::string_view values() const { return {bytes(), values_size}; }
  std::span<const Posting> postings() const {
    return {reinterpret_cast<const Posting*>(bytes() + postings_at), posting_count};
  }
  Read* next_of_entry() const { return static_cast<Read*>(next); }
};

inline Read* first_read(const core::Entry& entry) {
  return static_cast<Read*>(entry.reads);
}

struct FreeRead {
  void operator()(Read* read) const noexcept { core::deallocate(read); }
};
using OwnedRead = std::unique_ptr<Read, FreeRead>;

inline OwnedRead make_read(Template& form, std::string_view bytes, std::size_t values_size,
                           std::span<const Posting> postings) {
  const std::size_t at = (bytes.size() + alignof(Posting) - 1) / alignof(Posting) * alignof(Posting);
  OwnedRead read(new (core::allocate(sizeof(Read) + at + postings.size_bytes())) Read{});
  read->form = &form;
  read->values_size = values_size;
  read->postings_at = at;
  read->posting_count = postings.size();
  char* tail = reinterpret_cast<char*>(read.get() + 1);
  std::copy(bytes.begin(), bytes.end(), tail);
  std::copy(postings.begin(), postings.end(), reinterpret_cast<Posting*>(tail + at));
  return read;
}

}  // namespace cachematic::invalidator
