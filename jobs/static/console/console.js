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

document.addEventListener("submit", (event) => {
  const form = event.target;
  const question = event.submitter?.dataset.confirm;
  const isRepeated = form.matches(".card") && Date.now() - form.dataset.sentAt < 3000;
  if (isRepeated || (question && !confirm(question))) event.preventDefault();
  else form.dataset.sentAt = Date.now();
});
