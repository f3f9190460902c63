// A recipe, compiled in the invalidator, and shared by the entries that differ in their arguments alone.
#pragma once

#include "invalidator/evaluator.hpp"
#include "maintain/recipe.hpp"

extern "C" {
#include <pgtime.h>
#include <utils/sortsupport.h>
}

namespace cachematic::maintain {

using invalidator::Evaluator;
using invalidator::Expression;

// The key of a row, or nothing if one of its columns is null or unknown.
std::optional<std::string_view> key_in(const invalidator::Row& row, const List* columns);
// A row as it is held. Flat, as a checker loads it, so that the same row is the same bytes.
std::string_view flatten(TupleTableSlot* row);
// A copy that can be opened.
inline std::string_view aligned(std::string_view row) {
  return pg::copy(CurrentMemoryContext, row);
}

// All but the constructor work inside Evaluator::attempt().
class Program {
 public:
  struct Table {
    Source source;
    std::array<TupleTableSlot*, 2> slots;  // for a row that is held, and for one that is being made
    pg::Array<Expression> conditions;
  };
  struct SortKey {
    int source;
    Expression expression;
    SortSupportData order;
  };
  // The key of a JSON object, with all that goes before its value.
  struct Member {
    std::string_view lead;
    int output;
  };

  // May throw pg::Error.
  explicit Program(std::string_view encoded_recipe);

  // A held row, which must be aligned and outlive the result.
  TupleTableSlot* open(int source, std::string_view row) const;
  std::string_view key_of(int source, std::string_view row) const;
  // Nothing if the link is null, or the method is another.
  std::optional<std::string_view> target_key(std::string_view link) const;
  // The held columns of a decoded row. A toasted value that the update left alone comes from the row as it was `held`,
  // which may be empty. Null if one is unknown even so.
  TupleTableSlot* project(int source, const invalidator::Row& row, std::string_view held) const;
  bool passes(int source, TupleTableSlot* row, Evaluator& evaluator) const;
  NullableDatum evaluate(int output, TupleTableSlot* row, Evaluator& evaluator) const;
  // The JSON object for a held row of each source, in UTF-8. A source that has no output needs none.
  std::string_view write_object(std::array<std::string_view, 2> rows, Evaluator& evaluator) const;

  core::String encoded;
  Recipe recipe{};
  pg::Array<Table> tables;
  pg::Array<SortKey> sort_keys;
  pg::Array<Member> members;        // in jsonb's order
  bool shows_target_alone = false;  // a link with no output of the join table's

 private:
  struct Column {
    Expression expression;
    Oid type;
    bool is_enum;
    FmgrInfo to_jsonb;
  };

  void compile();
  void order_members();
  static void write_value(StringInfo out, Column& column, NullableDatum value);

  invalidator::OwnedMemory memory_;
  pg::Array<Column> columns_;
  pg_tz* time_zone_ = nullptr;
};

}  // namespace cachematic::maintain
