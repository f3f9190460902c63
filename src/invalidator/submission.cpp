#include "invalidator/submission.hpp"

namespace cachematic::invalidator {

using protocol::Item;

Submission::Submission(protocol::Reader message)
    : head(message.get<protocol::ScopeHead>()),
      key(message.bytes()),
      name(message.bytes()),
      uses(message.bytes()),
      rest_(message) {}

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
  bool compiled = true;
  protocol::each_item(rest_.rest(), [&](Item item, protocol::Reader fields) {
    if (!compiled) return;
    if (item == Item::kTemplate) {
      Template* form = templates.acquire(fields.bytes(), evaluator);
      compiled = form != nullptr;
      if (compiled) forms.push_back(form);
    } else if (item == Item::kSnapshot) {
      snapshot = Xids(fields.bytes());
    } else if (item == Item::kRead) {
      const auto read = fields.get<protocol::ReadHead>();
      const std::string_view values = fields.bytes();
      aligned.assign(values.begin(), values.end());
      evaluator.reset();
      reads.push_back(
          {Table::make(*forms.at(read.form), {aligned.data(), aligned.size()}, evaluator), snapshot, read.statement});
      reads.back().read->use = use_numbers.at(read.use);
    } else if (item == Item::kStatement) {
      statements.push_back({fields.get<protocol::StatementHead>(), fields.bytes(), fields.bytes(), fields.bytes()});
    } else {
      inners.push_back({fields.get<protocol::Ticket>(), fields.bytes()});
    }
  });
  return compiled;
}

}  // namespace cachematic::invalidator
