// Texts that many entries share, each stored once.
#pragma once

#include <memory>
#include <string_view>

#include "core/meter.hpp"

namespace cachematic::core {

// It must outlive the texts that it gave out. Equal texts are the same pointer.
class Pool {
 public:
  using Text = std::shared_ptr<const String>;

  Text intern(std::string_view text) {
    if (const auto found = texts_.find(text); found != texts_.end()) return found->second->as_text();
    return std::allocate_shared<Node>(Allocator<Node>(), *this, text)->as_text();
  }

 private:
  struct Node : std::enable_shared_from_this<Node> {
    Node(Pool& owner, std::string_view value) : pool(owner), text(value) { pool.texts_.emplace(text, this); }
    Node(const Node&) = delete;
    Node& operator=(const Node&) = delete;
    ~Node() { pool.texts_.erase(std::string_view(text)); }
    Text as_text() { return {shared_from_this(), &text}; }

    Pool& pool;
    String text;
  };

  Map<std::string_view, Node*> texts_;
};

}  // namespace cachematic::core
