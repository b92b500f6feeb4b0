// Fetches a span's contents as its row opens, and keeps the page of an unfinished job live.
"use strict";

const REFRESH_MS = 1500;

async function fetchHtml(url) {
  // A redirect means that the session has ended.
  const response = await fetch(url, { redirect: "error" });
  if (!response.ok) throw new Error(response.statusText);
  return response.text();
}

async function loadSpan(row) {
  const body = row.querySelector(".span-body");
  try {
    body.innerHTML = await fetchHtml(row.dataset.source);
    body.dataset.loadedWhile = row.dataset.state;
  } catch {
    body.textContent = "This could not be loaded. Close the row and open it again.";
  }
}

function isLoaded(row) {
  return row.querySelector(".span-body").dataset.loadedWhile === row.dataset.state;
}

document.addEventListener(
  "toggle",
  ({ target: row }) => row.matches(".span[open]") && !isLoaded(row) && loadSpan(row),
  true,
);

/** What a region says, without the token that differs in every response. */
function gist(region) {
  return region.outerHTML.replace(/name="csrfmiddlewaretoken" value="\w+"/g, "");
}

function replaceRegion(region, fresh) {
  const focused = region.contains(document.activeElement) ? document.activeElement : null;
  const focusedRow = focused?.closest(".span");
  for (const row of region.querySelectorAll(".span[open]")) {
    const successor = fresh.querySelector(`#${row.id}`);
    successor?.querySelector(".span-body").replaceWith(row.querySelector(".span-body"));
    successor?.setAttribute("open", "");
  }
  region.replaceWith(fresh);
  if (focusedRow) fresh.querySelector(`#${focusedRow.id} > summary`)?.focus({ preventScroll: true });
}

function isBeingTypedIn(region) {
  const fields = [...region.querySelectorAll("textarea")];
  return fields.some((field) => field.value || field === document.activeElement);
}

const regions = () => [...document.querySelectorAll("[data-live]")];
const shown = new Map(regions().map((region) => [region.dataset.live, gist(region)]));

async function refresh() {
  const page = new DOMParser().parseFromString(await fetchHtml(location.href), "text/html");
  for (const region of regions()) {
    const name = region.dataset.live;
    const fresh = page.querySelector(`[data-live="${name}"]`);
    if (fresh && gist(fresh) !== shown.get(name) && !isBeingTypedIn(region)) {
      shown.set(name, gist(fresh));
      replaceRegion(region, fresh);
    }
  }
}

(async function follow() {
  while (document.querySelector("[data-active]")) {
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
    // A failed refresh, as while the server restarts, is made up for by the next.
    if (!document.hidden) await refresh().catch(() => {});
  }
})();
