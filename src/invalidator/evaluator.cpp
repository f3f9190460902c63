#include "invalidator/evaluator.hpp"

#include "pg/functions.hpp"

namespace cachematic::invalidator {

Expression Expression::compile(Node* node) {
  Expression expression{};
  const bool unsafe = pg::any_node(node, [&](Node* at) {
    if (IsA(at, Var)) expression.columns = list_append_unique_int(expression.columns, pg::as<Var>(at)->varattno);
    if (IsA(at, Param)) expression.arguments = lappend_int(expression.arguments, pg::as<Param>(at)->paramid);
    // The backend checked, but a function can be replaced.
    return check_functions_in_node(
        at, [](Oid function, void*) { return !pg::evaluable_function(function); }, nullptr);
  });
  if (unsafe) elog(ERROR, "a template calls a function that is no longer immutable and compiled");
  expression.state = ExecInitExpr(pg::as<Expr>(node), nullptr);
  return expression;
}

Evaluator::Evaluator() {
  context_ = pg::call([] {
    MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);
    ExprContext* context = CreateStandaloneExprContext();
    MemoryContextSwitchTo(caller);
    return context;
  });
}

const char* Evaluator::bind(std::span<const pg::Storage> storage, const char* values) {
  if (arguments_.size() < storage.size()) {
    arguments_.resize(storage.size());
    presence_.resize(storage.size());
    context_->ecxt_param_exec_vals = arguments_.data();
  }
  for (std::size_t i = 0; i < storage.size(); i++) {
    const pg::Value value = pg::get_value(values, storage[i]);
    arguments_[i] = {nullptr, value.datum, value.presence != pg::Presence::kKnown};
    presence_[i] = value.presence;
  }
  return values;
}

pg::Value Evaluator::argument(int number) const {
  return {presence_[number], arguments_[number].value};
}

bool Evaluator::knows(const List* arguments) const {
  for (int i = 0; i < list_length(arguments); i++) {
    if (presence_[list_nth_int(arguments, i)] == pg::Presence::kUnknown) return false;
  }
  return true;
}

}  // namespace cachematic::invalidator
