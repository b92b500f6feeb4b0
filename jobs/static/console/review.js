// The review screen's editors and score keys, and the renewal of its hold.
"use strict";

const RENEW_MS = 30_000;
const REPEAT_MS = 1000;
const decision = document.getElementById("decision");
const openEditor = () => document.querySelector(".editor:not([hidden])");

function showEditor(id) {
  // Or the focus would be lost with the editor that is closed.
  if (!id) document.querySelector(`[data-open="${openEditor()?.id}"]`)?.focus({ preventScroll: true });
  for (const editor of document.querySelectorAll(".editor")) editor.hidden = editor.id !== id;
  openEditor()?.scrollIntoView({ block: "nearest" });
  const field = (selector) => [...(openEditor()?.querySelectorAll(selector) ?? [])].find((each) => each.checkVisibility());
  (field("[aria-invalid]") ?? field("select, textarea, input:not(.remove input)") ?? field("summary"))?.focus();
}

/** Scores the criterion that has the focus, or else the first that has no score. */
function score(digit) {
  const criteria = [...decision.querySelectorAll(".score")];
  const criterion =
    document.activeElement.closest(".score") ?? criteria.find((each) => !each.querySelector(":checked"));
  if (!criterion) return;
  criterion.querySelector(`[value="${digit}"]`).checked = true;
  const next = criteria[criteria.indexOf(criterion) + 1] ?? criterion;
  (next.querySelector(":checked") ?? next.querySelector("input")).focus();
}

/** A key that is tapped twice may land on the next item, which nobody has seen. */
function repeatsOnAnotherItem(key) {
  const last = JSON.parse(sessionStorage.lastVerdictKey ?? "{}");
  const press = { key: key.toLowerCase(), page: location.pathname, at: Date.now() };
  if (last.key === press.key && last.page !== press.page && press.at - last.at < REPEAT_MS) return true;
  sessionStorage.lastVerdictKey = JSON.stringify(press);
  return false;
}

function onKey(event) {
  if (event.target.closest(".sign-in")) return;
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) {
    openEditor()?.querySelector("[name=verdict]").click();
  } else if (event.key === "Enter" && event.target.form === decision && event.target.matches("input, select")) {
    event.preventDefault(); // It would press the form's first button, whichever that is.
  } else if (event.key === "Escape") {
    if (event.target.matches("#decision textarea")) event.target.blur();
    else showEditor(null);
  } else if (isShortcut(event) && /^[1-5]$/.test(event.key)) {
    score(event.key);
  } else if (isShortcut(event) && openEditor() && /^[axs]$/i.test(event.key)) {
    event.stopPropagation(); // A stray key must not throw away a half-written correction.
  } else if (isShortcut(event) && /^[ax]$/i.test(event.key) && repeatsOnAnotherItem(event.key)) {
    event.stopPropagation();
  }
}

/** Only while the reviewer is at work, so that a forgotten tab lets go of its item. */
function keepHold() {
  let renewedAt = Date.now();
  async function renew() {
    if (Date.now() - renewedAt < RENEW_MS) return;
    renewedAt = Date.now();
    const headers = { "X-CSRFToken": csrfToken() };
    const response = await fetchSignedIn(decision.dataset.hold, { method: "POST", headers }).catch(() => null);
    const notice = document.getElementById("hold-lost");
    notice.hidden = response?.status !== 409;
    if (!notice.hidden) notice.textContent = await response.text();
  }
  for (const activity of ["keydown", "pointermove"]) document.addEventListener(activity, renew);
}

/** The server asks about a correction that a verdict would drop. It never sees these two cases. */
function askBeforeLosingText() {
  const isEdited = (field) => field.value !== field.defaultValue;
  const isTypedIn = (selector) => [...document.querySelectorAll(selector)].some(isEdited);
  let isSent = false;
  decision.addEventListener("submit", (event) => {
    if (!isTypedIn(".span-notes textarea") || confirm("A note on a step is not saved. Go on without it?")) return;
    event.preventDefault();
    event.stopPropagation();
  });
  addEventListener("submit", (event) => (isSent = !event.defaultPrevented));
  addEventListener("beforeunload", (event) => !isSent && isTypedIn("textarea") && event.preventDefault());
}

if (decision) {
  askBeforeLosingText();
  document.addEventListener("keydown", onKey, true);
  document.addEventListener("click", ({ target }) => {
    const button = target.closest("[data-open], [data-close]");
    if (button) showEditor(button.dataset.open);
  });
  if (openEditor()) showEditor(openEditor().id);
  // A long editor would push out of view why nothing was saved.
  document.querySelector(".notice[role=alert]:not([hidden])")?.scrollIntoView({ block: "nearest" });
  if (decision.dataset.hold) keepHold();
}
