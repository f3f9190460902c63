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

// All but the constructor work inside Evaluator::attempt().
class Program : public core::Metered {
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
  explicit Program(std::string_view encoded);

  // A held row, which must be aligned and outlive the result.
  TupleTableSlot* open(int source, std::string_view row) const;
  bool passes(int source, TupleTableSlot* row, Evaluator& evaluator) const;
  NullableDatum evaluate(int output, TupleTableSlot* row, Evaluator& evaluator) const;
  // The JSON of each output that comes from this source, by put_bytes(), in UTF-8.
  pg::Buffer write_outputs(int source, TupleTableSlot* row, Evaluator& evaluator) const;

  core::String text;
  Recipe recipe{};
  pg::Array<Table> tables;
  pg::Array<SortKey> sort_keys;
  pg::Array<Member> members;  // in jsonb's order

 private:
  struct Column {
    Expression expression;
    bool is_enum;
    FmgrInfo to_jsonb;
  };

  void compile();
  void order_members();

  invalidator::OwnedMemory memory_;
  pg::Array<Column> columns_;
  pg_tz* time_zone_ = nullptr;
};

}  // namespace cachematic::maintain
