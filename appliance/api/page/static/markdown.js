// Shows Markdown, which the server renders and sanitizes. This is the only place where text becomes HTML.

import { call } from "./api.js";
import { ask, copyButton, element, sleep } from "./dom.js";

const [MAX_TEXTS, MAX_CHARACTERS] = [100, 100_000]; // the route's limits
const PAUSE_MILLISECONDS = 150; // keeps within its 600 requests a minute
const OPEN_BLOCKS = 2; // more text can change the last block, or join it to the one before

const asIs = { createHTML: (html) => html };
const policy = window.trustedTypes?.createPolicy("markdown", asIs) ?? asIs;
const stale = new Set();
let rendering = null;

function blockElement(html) {
  const block = element("div", { dir: "auto", innerHTML: policy.createHTML(html) });
  for (const wide of block.querySelectorAll("pre, table")) wide.tabIndex = 0; // to scroll it by keyboard
  for (const code of block.querySelectorAll("pre")) {
    const frame = element("div", { className: "code" }, copyButton(() => code.textContent, "Copy code"));
    code.replaceWith(frame);
    frame.append(code);
  }
  return block;
}

/** A link's words may say anything, so the user sees its address first. */
function onLinkClick(event) {
  const url = event.target.closest("a")?.dataset.url;
  if (!url) return;
  event.preventDefault();
  ask(`Open this address?\n\n${url}`, "Open", () => void open(url, "_blank", "noopener,noreferrer"));
}

/** All that is stale goes in one request at a time. */
async function renderStale() {
  while (stale.size) {
    const batch = [];
    let room = MAX_CHARACTERS;
    for (const view of stale) {
      const text = view.unsettled();
      if (text.length > MAX_CHARACTERS) view.showPlain();
      else if (batch.length === MAX_TEXTS || (room -= text.length) < 0) break;
      else batch.push({ view, text });
      stale.delete(view);
    }
    try {
      const { texts } = await call("POST", "/app/markdown", { texts: batch.map(({ text }) => text) });
      batch.forEach(({ view, text }, index) => view.showBlocks(text, texts[index]));
    } catch (error) {
      for (const { view } of batch) {
        view.showPlain();
        if (view.element.isConnected && [0, 429, 503].includes(error.status)) stale.add(view);
      }
      await sleep(1000);
    }
    // Rendering takes time from the engine, so a long list or table is sent less often.
    await sleep(PAUSE_MILLISECONDS + Math.min(batch.reduce((sum, { text }) => sum + text.length, 0) / 20, 1000));
  }
  rendering = null;
}

/** Ends when all that has been shown is rendered. */
export const rendered = () => rendering;

/** A text that only grows. Blocks that can no longer change are not sent again. */
export class MarkdownView {
  element = element("div", { className: "markdown", onclick: onLinkClick });
  #text = "";
  #settled = 0; // characters
  #open = []; // the elements after those, and the HTML of each

  show(text) {
    if (text === this.#text) return;
    this.#text = text;
    stale.add(this);
    rendering ??= sleep(0).then(renderStale);
  }

  unsettled() {
    return this.#text.slice(this.#settled);
  }

  showPlain() {
    this.#replaceOpen([{ node: element("p", { className: "plain" }, this.unsettled()) }]);
  }

  showBlocks(source, blocks) {
    // One that has not changed keeps its element, and so its selection and how far it is scrolled.
    const kept = (html, index) => (this.#open[index]?.html === html ? this.#open[index] : null);
    this.#replaceOpen(blocks.map(({ html }, index) => kept(html, index) ?? { html, node: blockElement(html) }));
    const settled = blocks.length - OPEN_BLOCKS;
    if (settled <= 0) return;
    const lineEnd = [...source.matchAll(/\r\n?|\n/g)][blocks[settled].line - 1];
    this.#settled += lineEnd.index + lineEnd[0].length;
    this.#open.splice(0, settled);
  }

  #replaceOpen(blocks) {
    blocks.forEach(({ node }, index) => {
      const old = this.#open[index]?.node;
      if (!old) this.element.append(node);
      else if (old !== node) old.replaceWith(node);
    });
    for (const { node } of this.#open.slice(blocks.length)) node.remove();
    this.#open = blocks;
  }
}
