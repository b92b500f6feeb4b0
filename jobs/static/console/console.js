// What every page has: shortcut keys, menus, and guards on forms.
"use strict";

/** Whether a key is a bare shortcut, not typing, a browser's own shortcut or a key held down. */
function isShortcut(event) {
  const isTyping = event.target.matches("textarea, select, input:not([type=radio], [type=checkbox])");
  return !(isTyping || event.ctrlKey || event.metaKey || event.altKey || event.repeat);
}

document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") {
    document.querySelector(".menu[open] > summary")?.focus();
    document.querySelector(".menu[open]")?.removeAttribute("open");
  }
  if (!isShortcut(event)) return;
  const target = document.querySelector(`[aria-keyshortcuts="${CSS.escape(event.key.toLowerCase())}"]`);
  if (!target || target.matches(":disabled")) return;
  event.preventDefault();
  if (target.matches("input, textarea")) target.focus();
  else target.click();
});

document.addEventListener("click", (event) => {
  for (const menu of document.querySelectorAll(".menu[open]")) {
    if (!menu.contains(event.target)) menu.open = false;
  }
  const toggle = event.target.closest("#menu-toggle");
  toggle?.setAttribute("aria-expanded", toggle.getAttribute("aria-expanded") === "false");
  if (event.target.matches(".messagelist li") && getSelection().isCollapsed) event.target.remove();
});

// The second click of a double click may land on the next page, whose button nobody has seen.
document.addEventListener("click", (event) => {
  if (event.detail > 1 && event.target.closest("button")?.type === "submit") event.preventDefault();
});

document.addEventListener("submit", (event) => {
  const form = event.target;
  const question = event.submitter?.dataset.confirm;
  const isRepeated = form.matches(".card, [data-once], #apitoken_form") && Date.now() - form.dataset.sentAt < 3000;
  if (isRepeated || (question && !confirm(question))) event.preventDefault();
  else form.dataset.sentAt = Date.now();
});

// The parts of a value: a new row, or the controls of another kind, come from a template.

/** A copy of the template that `source` names, with `words` put into its controls' names. */
function blankPart(source, words) {
  const template = source.closest(".parts").querySelectorAll(":scope > template")[source.dataset.blank];
  const blank = template?.content.cloneNode(true) ?? new DocumentFragment();
  for (const element of blank.querySelectorAll("*")) {
    const token = element.matches("[type=hidden]") ? ["value"] : [];
    for (const name of ["name", "id", "for", "data-add-to", "data-kind-of", ...token]) {
      const written = element.getAttribute(name);
      if (written) element.setAttribute(name, written.replace(/__(\w+?)__/, (_, word) => words[word]));
    }
  }
  return blank;
}

let lastToken = Date.now();
document.addEventListener("click", ({ target: button }) => {
  if (!button.matches("[data-add-to]")) return;
  const [holder, token] = [button.dataset.addTo, `n${++lastToken}`];
  button.before(blankPart(button, { holder, token, name: `${holder}.${token}` }));
  const row = button.previousElementSibling;
  (row.querySelector("input[type=text], textarea, select, button") ?? button).focus();
});

document.addEventListener("change", ({ target: select }) => {
  if (!select.matches("[data-kind-of]")) return;
  const body = select.closest(".part").querySelector(".part-body");
  // Each kind keeps what it held, for a person who only looks through the others.
  select.bodies ??= new Map();
  select.bodies.set(select.shownKind ?? select.querySelector("[selected]").value, [...body.childNodes]);
  select.shownKind = select.value;
  const blank = () => [blankPart(select.selectedOptions[0], { name: select.dataset.kindOf })];
  body.replaceChildren(...(select.bodies.get(select.value) ?? blank()));
});

// Only what was edited is sent, since a server takes a limited number of fields.
document.addEventListener(
  "formdata",
  ({ formData }) => {
    for (const control of document.querySelectorAll("[data-as-stored]")) {
      const stored = control.defaultValue ?? control.querySelector("[selected]")?.value;
      if (control.value === stored) formData.delete(control.name);
    }
  },
  true,
);
