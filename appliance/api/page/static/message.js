// One message on the screen.

import { approvalElement } from "./approval.js";
import { fileItem } from "./attachments.js";
import { copyButton, element, smallButton } from "./dom.js";
import { MarkdownView } from "./markdown.js";
import { readAloudButton } from "./speaker.js";

const MAX_RESULT = 4000;
const MAX_GIST = 36;

const plain = (text) => element("div", { className: "plain", dir: "auto" }, text);
const folded = (title, body) => element("details", {}, element("summary", {}, title), body);
const heading = (text) => element("h2", { className: "unseen" }, text);
const actionRow = (...buttons) => element("div", { className: "actions" }, ...buttons);

/** By id from our own server, never by whatever link a result holds. */
function assetElement({ asset_id: id, type }, description) {
  const src = `/assets/${encodeURIComponent(id)}`;
  const media =
    type === "image"
      ? element("img", { src, alt: description })
      : element(type === "video" ? "video" : "audio", { src, controls: true, playsInline: true, title: description });
  media.onerror = () =>
    media.replaceWith(element("p", { className: "note" }, `This ${type} has expired, or cannot be shown here.`));
  return media;
}

/** The end of the first argument, which is most often a path, a query or a name. */
function gist(params) {
  const [first = ""] = Object.values(params ?? {});
  const letters = [...(typeof first === "string" ? first : JSON.stringify(first))];
  return letters.length ? `: ${letters.length > MAX_GIST ? "…" : ""}${letters.slice(-MAX_GIST).join("")}` : "";
}

function toolElements({ ok, error_type: problem, tool, params, message, output_assets: assets = [], warnings = [] }) {
  const details = `${JSON.stringify(params)}\n${message}`.slice(0, MAX_RESULT);
  const description = String(params?.prompt ?? `Made by ${tool}`);
  const title = ok ? `Ran ${tool}` : `${tool} ${problem === "USER_CANCELLED" ? "was denied" : "failed"}`;
  const notes = warnings.map((warning) => element("p", { className: "note" }, warning));
  return [folded(title + gist(params), plain(details)), ...notes, ...assets.map((asset) => assetElement(asset, description))];
}

/** A reply ends with links to what its tools made, which is already on the screen. */
function withoutAssetLinks({ content, tool_results: results }) {
  const shown = results.flatMap((result) => result.output_assets ?? []).map((asset) => asset.asset_id);
  return content.replace(/^!?\[\w+\]\(\S+\/assets\/([\w.-]+)\)$/gm, (link, id) => (shown.includes(id) ? "" : link));
}

export class QuestionView {
  constructor(message, actions) {
    this.element = element(
      "article",
      { className: "user" },
      heading("You"),
      element("ul", { className: "files" }, ...message.files.map((file) => fileItem(file))),
      plain(message.content),
      actionRow(smallButton("Edit", () => actions.edit(message))),
    );
  }

  update() {}
}

export class ReplyView {
  #message;
  #thought = plain("");
  #thinking = folded("Thinking", this.#thought);
  #tools = element("div");
  #shownTools = 0;
  #text = new MarkdownView();
  #note = element("p", { className: "note" });
  #progress = element("progress", { title: "The tool's progress" });
  #approval = element("div");
  #shownApproval = "";
  #actions;
  #forText;
  #continue;

  constructor(message, actions) {
    this.#message = message;
    this.#actions = actions;
    this.#forText = [copyButton(() => message.content, "Copy reply"), readAloudButton(() => withoutAssetLinks(message))];
    this.#continue = smallButton("Continue", actions.continue);
    const buttons = actionRow(...this.#forText, smallButton("Regenerate", () => actions.regenerate(message)), this.#continue);
    const parts = [this.#thinking, this.#tools, this.#text.element, this.#approval, this.#note, this.#progress, buttons];
    this.element = element("article", { className: "assistant" }, heading("Assistant"), ...parts);
  }

  /** `reply` is given while it is being received. */
  update(isLast, reply) {
    const message = this.#message;
    this.#thinking.hidden = !message.reasoning;
    if (this.#thought.textContent !== message.reasoning) this.#thought.textContent = message.reasoning;
    this.#tools.append(...message.tool_results.slice(this.#shownTools).flatMap(toolElements));
    this.#shownTools = message.tool_results.length;
    this.#text.show(withoutAssetLinks(message));
    this.#showApproval(reply ? null : message.approval_request, isLast);
    this.#note.textContent = reply ? reply.doing : message.note;
    this.#progress.hidden = typeof reply?.progress !== "number";
    this.#progress.value = reply?.progress ?? 0;
    for (const button of this.#forText) button.hidden = !message.content;
    this.#continue.hidden = !(isLast && message.note && message.content && !message.tool_results.length);
  }

  #showApproval(request, isLast) {
    const shown = request ? `${request.tool_call_id} ${isLast}` : "";
    if (shown === this.#shownApproval) return;
    this.#shownApproval = shown;
    const answer = (choice) => this.#actions.answer({ tool_call_id: request.tool_call_id, ...choice });
    this.#approval.replaceChildren(...(request ? [approvalElement(request, isLast ? answer : null)] : []));
  }

  /** What a screen reader says when it is complete. */
  spoken() {
    const request = this.#message.approval_request;
    if (request) return `The reply waits for you to allow or deny ${request.tool}.`;
    const blocks = this.#text.element.cloneNode(true);
    for (const button of blocks.querySelectorAll("button")) button.remove();
    return `${[...blocks.children].map((block) => block.textContent).join("\n")} ${this.#message.note}`.trim() || "The reply is complete.";
  }
}
