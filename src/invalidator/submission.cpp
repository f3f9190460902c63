#include "invalidator/submission.hpp"

namespace cachematic::invalidator {

using protocol::Item;

Submission::Submission(protocol::Reader message)
    : head(message.get<protocol::ScopeHead>()), key(message.bytes()), name(message.bytes()), rest_(message) {}

Submission::~Submission() {
  for (Template* form : forms) templates_->release(*form);
}

bool Submission::prepare(Templates& templates, Evaluator& evaluator) {
  templates_ = &templates;
  beginning = Xids(rest_.bytes());
  const std::string_view packed = rest_.bytes();
  tokens.resize(packed.size() / sizeof(protocol::Token));
  std::ranges::copy(packed, reinterpret_cast<char*>(tokens.data()));

  Xids snapshot;
  core::Vector<char> aligned;
  while (!rest_.done()) {
    switch (rest_.get<Item>()) {
      case Item::kTemplate: {
        Template* form = templates.acquire(rest_.bytes(), evaluator);
        if (form == nullptr) return false;
        forms.push_back(form);
        break;
      }
      case Item::kSnapshot:
        snapshot = Xids(rest_.bytes());
        break;
      case Item::kRead: {
        const auto read = rest_.get<protocol::ReadHead>();
        const std::string_view values = rest_.bytes();
        aligned.assign(values.begin(), values.end());
        evaluator.reset();
        reads.push_back(
            {Table::make(*forms.at(read.form), {aligned.data(), aligned.size()}, evaluator), snapshot, read.statement});
        break;
      }
      case Item::kStatement:
        statements.push_back({rest_.get<protocol::StatementHead>(), rest_.bytes(), rest_.bytes(), rest_.bytes()});
        break;
      case Item::kInner:
        inners.push_back({rest_.get<protocol::Ticket>(), rest_.bytes()});
        break;
    }
  }
  return true;
}

}  // namespace cachematic::invalidator
