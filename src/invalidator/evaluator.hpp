// Evaluates the expressions of templates with PostgreSQL's own machinery.
#pragma once

#include "invalidator/change.hpp"
#include "pg/values.hpp"

namespace cachematic::invalidator {

// A compiled expression, and what it needs.
struct Expression {
  ExprState* state;
  List* columns;    // of int
  List* arguments;  // of int

  // In the current context. Raises an ERROR for a function that the invalidator must not call.
  static Expression compile(Node* node);
};

class Evaluator {
 public:
  Evaluator();

  // Runs `body` with evaluation possible. Needs a transaction.
  template <class Body>
  void session(Body&& body) {
    pg::Sandbox::run([&](pg::Sandbox& sandbox) {
      sandbox_ = &sandbox;
      body();
      sandbox_ = nullptr;
    });
  }

  // Runs `body` in memory that lasts until reset(). False if it threw a pg::Error.
  template <class Body>
  bool survive(Body&& body) {
    MemoryContext caller = MemoryContextSwitchTo(context_->ecxt_per_tuple_memory);
    const bool done = sandbox_->survive(body);
    MemoryContextSwitchTo(caller);
    return done;
  }
  // The same for a body that is as for pg::call().
  template <class Body>
  bool attempt(Body&& body) {
    return survive([&] { pg::call(body); });
  }
  void reset() { ResetExprContext(context_); }

  // Takes a read's arguments from its values, which must be aligned, and gives where they end.
  const char* bind(std::span<const pg::Storage> storage, const char* values);
  pg::Value argument(int number) const;
  bool knows(const List* arguments) const;

  // Inside attempt(). The row may be null if the expression has no columns.
  NullableDatum evaluate(const Expression& expression, TupleTableSlot* row) {
    NullableDatum result{};
    context_->ecxt_scantuple = row;
    result.value = ExecEvalExpr(expression.state, context_, &result.isnull);
    return result;
  }

 private:
  ExprContext* context_;
  pg::Sandbox* sandbox_ = nullptr;
  core::Vector<ParamExecData> arguments_;
  core::Vector<pg::Presence> presence_;
};

}  // namespace cachematic::invalidator
