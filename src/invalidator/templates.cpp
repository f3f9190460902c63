#include "invalidator/templates.hpp"

namespace cachematic::invalidator {

namespace {

constexpr std::size_t kMaxIdle = 64;

}  // namespace

Template* Templates::acquire(std::string_view text, Evaluator& evaluator) {
  if (const auto found = by_text_.find(text); found != by_text_.end()) {
    Template* form = found->second.get();
    if (form->users++ == 0) idle_.erase(form);
    return form;
  }
  Template* form = nullptr;
  const bool compiled = evaluator.survive([&] {
    auto made = std::make_unique<Template>(text);
    form = made.get();
    by_text_.emplace(form->text, std::move(made));
    core::Vector<Layout>& layouts = tables_[form->form.table];
    auto layout = std::ranges::find(layouts, form->form.layout.signature, &Layout::signature);
    if (layout == layouts.end())
      layout = layouts.insert(layout, {form->form.layout.signature, std::make_unique<Table>()});
    layout->table->enrol(*form);
  });
  if (!compiled) {
    if (form != nullptr) destroy(*form);
    return nullptr;
  }
  form->users = 1;
  return form;
}

void Templates::release(Template& form) {
  if (--form.users > 0) return;
  if (idle_.size() == kMaxIdle) destroy(*idle_.extract(idle_.begin()).value());
  idle_.insert(&form);
}

void Templates::free_idle() {
  for (Template* form : std::exchange(idle_, {})) destroy(*form);
}

void Templates::destroy(Template& form) {
  form.table->dismiss(form);
  const auto layouts = tables_.find(form.form.table);
  std::erase_if(layouts->second, [](const Layout& layout) { return !layout.table->has_templates(); });
  if (layouts->second.empty()) tables_.erase(layouts);
  by_text_.erase(by_text_.find(std::string_view(form.text)));
}

Table* Templates::find(Oid table, uint32 layout) const {
  const auto layouts = tables_.find(table);
  if (layouts == tables_.end()) return nullptr;
  const auto found = std::ranges::find(layouts->second, layout, &Layout::signature);
  return found != layouts->second.end() && found->table->has_reads() ? found->table.get() : nullptr;
}

bool Templates::has_other_layouts(Oid table, uint32 layout) const {
  const auto layouts = tables_.find(table);
  return layouts != tables_.end() && std::ranges::any_of(layouts->second, [&](const Layout& other) {
           return other.signature != layout && other.table->has_reads();
         });
}

}  // namespace cachematic::invalidator
