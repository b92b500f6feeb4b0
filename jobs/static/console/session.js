// When the session has ended, the person signs in again without leaving the page or what they typed.
"use strict";

const signInTemplate = document.getElementById("sign-in-again");
const signInForm = () => document.querySelector("form.sign-in");

/** Each sign-in, in any tab, outdates the token that the page came with. */
const csrfToken = () => document.cookie.match(/(?:^|; )csrftoken=(\w+)/)?.[1];

function askToSignIn() {
  if (!signInForm()) document.body.append(signInTemplate.content.cloneNode(true));
  return signInForm();
}

/** As `fetch`, for an address that redirects only to the sign-in page. */
async function fetchSignedIn(url, options = {}) {
  const response = await fetch(url, { ...options, redirect: "manual" });
  if (response.type === "opaqueredirect") {
    askToSignIn();
    throw new Error("The session has ended.");
  }
  if (response.ok || response.status === 304) signInForm()?.remove(); // They signed in in another tab.
  return response;
}

/** Synchronous, so that what is sent is the form as it was when its button was pressed. */
function isSignedOut() {
  const request = new XMLHttpRequest();
  request.open("HEAD", signInTemplate.dataset.probe, false);
  request.setRequestHeader("Cache-Control", "no-cache");
  try {
    request.send();
  } catch {
    return false; // The server is away, which the browser will say.
  }
  return new URL(request.responseURL).pathname !== signInTemplate.dataset.probe;
}

async function signIn(form) {
  const refusal = form.querySelector(".bad");
  refusal.textContent = "";
  try {
    await fetch(form.action, { redirect: "manual" }); // Sets the token's cookie, if that is gone too.
    const response = await fetch(form.action, { method: "POST", body: new FormData(form), redirect: "manual" });
    if (response.type === "opaqueredirect") return form.remove();
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    refusal.textContent = (page.querySelector(".errornote, #content") ?? page.body).textContent;
  } catch {
    refusal.textContent = "The server did not answer. Try again.";
  }
}

// Before any other listener, so that none takes the form as sent.
addEventListener(
  "submit",
  (event) => {
    const form = event.target;
    if (form === signInForm()) signIn(form);
    else if (form.getAttribute("method") !== "post" || form.id === "logout-form") return;
    else if (isSignedOut()) askToSignIn().elements.password.focus();
    else return signInForm()?.remove();
    event.preventDefault();
    event.stopPropagation();
  },
  true,
);

addEventListener(
  "formdata",
  ({ formData }) => formData.has("csrfmiddlewaretoken") && csrfToken() && formData.set("csrfmiddlewaretoken", csrfToken()),
  true,
);
