// Turns one condition of a scan into one of its template: the values become arguments, and what the invalidator cannot
// evaluate is left out.
#pragma once

#include "capture/outline.hpp"

namespace cachematic::capture {

class Lifter {
 public:
  explicit Lifter(ScanOutline& scan) : scan_(scan) {}

  // Null if nothing is left. Under AND and OR, a part that must be left out counts as true.
  Node* condition(Node* node);
  bool left_out() const { return left_out_; }

 private:
  // Takes back the arguments from this one on.
  Node* leave_out(int first_argument);
  Node* argument(Argument::Source source, Node* node);
  Node* lift(Node* node, bool operand);

  ScanOutline& scan_;
  bool evaluable_ = true;
  bool left_out_ = false;
};

}  // namespace cachematic::capture
