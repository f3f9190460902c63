#include "capture/lifter.hpp"

extern "C" {
#include <catalog/pg_type.h>
#include <optimizer/optimizer.h>
}

namespace cachematic::capture {

namespace {

using pg::as;
using Source = Argument::Source;

// A larger constant is an argument even inside an expression, so that it is not copied into the template.
constexpr std::size_t kMaxInlineConstant = 128;

bool is_loop_parameter(const Node* node) {
  return IsA(node, Param) && as<Param>(node)->paramkind == PARAM_EXEC;
}

// Whether the expression has one value for the whole execution, which we may compute once more.
bool liftable(Node* expression) {
  const bool varies = pg::any_node(expression, [](Node* at) {
    return IsA(at, Var) || IsA(at, SubPlan) || IsA(at, AlternativeSubPlan) || IsA(at, CaseTestExpr) ||
           is_loop_parameter(at);
  });
  return !varies && !contain_volatile_functions(expression);
}

}  // namespace

Node* Lifter::condition(Node* node) {
  const int first_argument = static_cast<int>(scan_.arguments.size());
  if (is_andclause(node) || is_orclause(node)) {
    List* parts = NIL;
    for (Node* part : pg::Each<Node>(as<BoolExpr>(node)->args)) {
      Node* lifted = condition(part);
      if (lifted == nullptr && is_orclause(node)) return leave_out(first_argument);
      if (lifted != nullptr) parts = lappend(parts, lifted);
    }
    if (list_length(parts) <= 1) return parts == NIL ? nullptr : pg::nth<Node>(parts, 0);
    return as<Node>(makeBoolExpr(as<BoolExpr>(node)->boolop, parts, 0));
  }
  evaluable_ = true;
  Node* lifted = lift(node, true);
  return evaluable_ ? lifted : leave_out(first_argument);
}

Node* Lifter::leave_out(int first_argument) {
  scan_.arguments.resize(first_argument);
  scan_.read.form.arguments = list_truncate(scan_.read.form.arguments, first_argument);
  left_out_ = true;
  return nullptr;
}

Node* Lifter::argument(Source source, Node* node) {
  evaluable_ = evaluable_ && evaluable_type(exprType(node));
  return as<Node>(scan_.add_argument(source, node, exprType(node), exprCollation(node)));
}

// An operand is what a test compares. A constant deeper down, as in data->>'kind', stays in the template, where the
// invalidator can index the expression around it.
Node* Lifter::lift(Node* node, bool operand) {
  if (node == nullptr) return nullptr;
  if (IsA(node, Const)) {
    const auto* value = as<Const>(node);
    const bool small =
        value->constisnull || datumGetSize(value->constvalue, value->constbyval, value->constlen) <= kMaxInlineConstant;
    if (operand || !small) return argument(Source::kConstant, node);
  } else if (IsA(node, Param)) {
    evaluable_ = evaluable_ && (is_loop_parameter(node) || as<Param>(node)->paramkind == PARAM_EXTERN);
    return argument(is_loop_parameter(node) ? Source::kLoop : Source::kExternal, node);
  } else if (!IsA(node, List) && !IsA(node, CaseWhen) && !IsA(node, RelabelType) && liftable(node)) {
    return argument(Source::kComputed, node);
  }
  if (!evaluable_ || !evaluable_node(node)) {
    evaluable_ = false;
    return node;
  }
  struct Step {
    Lifter* lifter;
    bool operands;
  } step{this,
         operand && (IsA(node, List) || IsA(node, RelabelType) || (!IsA(node, CaseWhen) && exprType(node) == BOOLOID))};
  return pg::mutate<Step>(
      node, [](Node* child, Step* at) { return at->lifter->lift(child, at->operands); }, &step);
}

}  // namespace cachematic::capture
