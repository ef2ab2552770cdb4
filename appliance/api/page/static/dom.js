// Small helpers for the document, and the ways to tell or ask the user something.

export const $ = (id) => document.getElementById(id);

/** Children that are strings become text, never HTML. */
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** `label` is its name for a screen reader, where the text alone would not say enough. */
export function smallButton(text, onclick, label) {
  const button = element("button", { type: "button", className: "small", onclick }, text);
  if (label) button.setAttribute("aria-label", label);
  return button;
}

/** Says it to a screen reader. */
export function announce(text) {
  $("announcer").replaceChildren(element("p", {}, text));
}

/** Shows a problem above the composer. An empty text clears it. */
export function notify(text) {
  $("notice-text").textContent = text;
  $("notice").hidden = !text;
  if (text) announce(text);
}

/** Whether the user agrees. `onAgree` runs within the tap, which opening a tab needs. */
export function ask(text, agreement, onAgree = null) {
  const dialog = $("question");
  $("question-text").textContent = text;
  Object.assign($("agree"), { textContent: agreement, onclick: onAgree });
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

/** By a selection, since plain HTTP has no clipboard API. */
export function copyButton(text, label) {
  const button = smallButton("Copy", copy, label);
  function copy() {
    const field = element("textarea", { className: "unseen", readOnly: true, value: text() });
    document.body.append(field);
    field.select();
    const copied = document.execCommand("copy");
    field.remove();
    button.focus();
    if (!copied) return notify("This browser would not copy. Select the text instead.");
    announce((button.textContent = "Copied"));
    setTimeout(() => (button.textContent = "Copy"), 1500);
  }
  return button;
}

export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Plain HTTP has no crypto.randomUUID. */
export function randomId() {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}
