// Small helps for reading PostgreSQL's node trees from C++.
#pragma once

#include "pg/compat.hpp"

extern "C" {
#include <nodes/makefuncs.h>
#include <nodes/plannodes.h>
}

namespace cachematic::pg {

template <class T>
T* as(const void* node) {
  return static_cast<T*>(const_cast<void*>(node));
}

// For a range-based loop over a List of pointers, which must not change meanwhile.
template <class T>
class Each {
 public:
  struct Iterator {
    const ListCell* cell;
    T* operator*() const { return static_cast<T*>(cell->ptr_value); }
    void operator++() { ++cell; }
    bool operator!=(const Iterator& other) const { return cell != other.cell; }
  };
  explicit Each(const List* list) : list_(list) {}
  Iterator begin() const { return {list_ == NIL ? nullptr : list_->elements}; }
  Iterator end() const { return {list_ == NIL ? nullptr : list_->elements + list_->length}; }

 private:
  const List* list_;
};

template <class T>
T* nth(const List* list, int n) {
  return static_cast<T*>(list_nth(list, n));
}

// list_make1() and its kin take the address of a compound literal, which C++ lacks.
inline List* list_of(std::initializer_list<void*> items) {
  List* list = NIL;
  for (void* item : items) list = lappend(list, item);
  return list;
}

inline Node* without_relabel(Node* node) {
  while (node != nullptr && IsA(node, RelabelType)) node = as<Node>(as<RelabelType>(node)->arg);
  return node;
}

// The column that `node` is, whatever its label, or 0.
inline AttrNumber bare_column(Node* node) {
  node = without_relabel(node);
  return IsA(node, Var) && as<Var>(node)->varattno > 0 ? as<Var>(node)->varattno : AttrNumber{0};
}

// Whether `test` holds for any node of the expression.
template <class Test>
bool any_node(Node* node, Test test) {
  bool (*walker)(Node*, Test*) = [](Node* at, Test* inner) { return any_node(at, *inner); };
  return node != nullptr && (test(node) || walk(node, walker, &test));
}

inline bool has_vars(Node* node) {
  return any_node(node, [](Node* at) { return IsA(at, Var); });
}

inline bool has_params(Node* node) {
  return any_node(node, [](Node* at) { return IsA(at, Param); });
}

// A copy in which each node that `replace` gives a non-null result for is that result.
template <class Replace>
Node* rewrite(Node* node, Replace replace) {
  Node* (*mutator)(Node*, Replace*) = [](Node* at, Replace* inner) { return rewrite(at, *inner); };
  if (node == nullptr) return nullptr;
  Node* replacement = replace(node);
  return replacement != nullptr ? replacement : mutate(node, mutator, &replace);
}

template <class Visit>
void each_child(Plan* plan, Visit visit) {
  List* more = NIL;
  if (IsA(plan, Append)) more = as<Append>(plan)->appendplans;
  if (IsA(plan, MergeAppend)) more = as<MergeAppend>(plan)->mergeplans;
  if (IsA(plan, CustomScan)) more = as<CustomScan>(plan)->custom_plans;
  if (IsA(plan, SubqueryScan)) visit(as<SubqueryScan>(plan)->subplan);
  for (Plan* child : Each<Plan>(more)) visit(child);
  if (plan->lefttree != nullptr) visit(plan->lefttree);
  if (plan->righttree != nullptr) visit(plan->righttree);
}

}  // namespace cachematic::pg
