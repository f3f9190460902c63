// A template, compiled: it decides whether a change affects one of its reads.
#pragma once

#include "invalidator/path.hpp"

extern "C" {
#include <utils/sortsupport.h>
}

namespace cachematic::invalidator {

class Table;

class Template : public core::Metered {
 public:
  // May throw pg::Error.
  explicit Template(std::string_view encoded);

  // Unknown, or an error, counts as yes. `values` are aligned. Resets the evaluator's memory, as each read's test may
  // leave a decompressed copy of the row there.
  bool affects(std::string_view values, const Change& change, Evaluator& evaluator) const;

  // Binds the arguments, and gives the rest of the values: a pg::Returned and its rows.
  std::string_view bind(std::string_view values, Evaluator& evaluator) const;

  core::String text;
  pg::Form form{};
  ColumnMask used = 0;
  Path* path = nullptr;

  // For the table.
  Table* table = nullptr;
  core::Vector<Index*> indexes;
  std::size_t users = 0;

 private:
  enum class Truth : std::uint8_t { kNo, kMaybe, kYes };
  struct KeyTest {
    Expression hash;
    int set;
  };
  struct BoundKey {
    Expression expression;
    int last;
    SortSupportData order;
  };

  void compile();
  Truth contains(const Row& row, Evaluator& evaluator) const;
  Truth test(const Row& row, Evaluator& evaluator) const;
  static Truth within(const pg::Array<BoundKey>& bound, const Row& row, Evaluator& evaluator);
  bool affects_partial(std::string_view returned, const Change& change, Evaluator& evaluator) const;

  OwnedMemory memory_;
  pg::Array<pg::Storage> storage_;
  pg::Array<Expression> conditions_;
  pg::Array<KeyTest> key_tests_;
  pg::Array<pg::Array<BoundKey>> bounds_;
};

}  // namespace cachematic::invalidator
