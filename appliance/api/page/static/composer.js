// Where a message is written, and files are attached.

import { attach, fileItem, nameOf } from "./attachments.js";
import { $, announce, notify, smallButton } from "./dom.js";

export class Composer {
  #files = [];
  #editing = null; // the message that sending replaces
  #setAside = null; // what was being written when the edit began
  #reading = Promise.resolve();
  #busy = false;

  constructor(actions) {
    $("composer").onsubmit = async (event) => {
      event.preventDefault();
      if (this.#busy) return actions.stop();
      await this.#reading;
      const draft = this.#draft();
      if (this.#busy || !(draft.content.trim() || draft.files.length)) return;
      this.#endEdit();
      actions.send(draft);
    };
    $("text").oninput = () => this.#fit();
    $("text").onkeydown = (event) => {
      // A phone's keyboard has no Shift+Enter, so there Enter starts a line.
      if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
      if (matchMedia("(pointer: coarse)").matches && !event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      if (!this.#busy) $("send").click();
    };
    $("cancel-edit").onclick = () => {
      this.#endEdit();
      $("text").focus();
    };

    const add = (files) => (this.#reading = this.#reading.then(() => this.#add(files)));
    const addFrom = (event, { files }) => {
      if (!files.length) return;
      event.preventDefault();
      add([...files]);
    };
    $("attach").onclick = () => $("file").click();
    $("file").onchange = (event) => {
      addFrom(event, $("file"));
      $("file").value = ""; // or the same file could not be chosen twice
    };
    // Office programs copy a picture of the text along with it.
    $("text").onpaste = (event) => void (event.clipboardData.getData("text/plain") || addFrom(event, event.clipboardData));
    $("app").ondragover = (event) => event.preventDefault();
    $("app").ondrop = (event) => addFrom(event, event.dataTransfer);
  }

  set busy(busy) {
    this.#busy = busy;
    $("send").setAttribute("aria-label", busy ? "Stop" : "Send");
  }

  edit(message, { content, files } = message) {
    this.#setAside ??= this.#draft();
    this.#show({ content, files, editing: message });
    $("text").focus();
  }

  /** An edit belongs to its chat. */
  leaveChat() {
    if (this.#editing) this.#endEdit();
  }

  /** Gives back a draft that the server refused, ahead of anything written since. */
  restore({ content, files, editing }) {
    if (editing) return this.edit(editing, { content, files });
    const since = this.#draft();
    this.#show({ content: [content, since.content].filter(Boolean).join("\n"), files: [...files, ...since.files], editing });
  }

  append(words) {
    this.#show({ ...this.#draft(), content: `${$("text").value} ${words}`.trim() });
  }

  #draft() {
    return { content: $("text").value, files: this.#files, editing: this.#editing };
  }

  #endEdit() {
    this.#show(this.#setAside ?? { content: "", files: [], editing: null });
    this.#setAside = null;
  }

  async #add(files) {
    for (const file of files) {
      try {
        const attached = await attach(file);
        this.#showFiles([...this.#files, attached]);
        announce(`Attached ${file.name}`);
      } catch (error) {
        notify(error.message);
      }
    }
  }

  #show({ content, files, editing }) {
    this.#editing = editing;
    $("editing").hidden = !editing;
    $("text").value = content;
    this.#showFiles(files);
    this.#fit();
  }

  #showFiles(files) {
    this.#files = files;
    const remove = (file) => {
      this.#showFiles(files.filter((other) => other !== file));
      $("attach").focus();
    };
    const items = files.map((file) => fileItem(file, smallButton("Remove", () => remove(file), `Remove ${nameOf(file)}`)));
    $("attached").replaceChildren(...items);
  }

  #fit() {
    const text = $("text");
    text.style.height = "auto";
    text.style.height = `${text.scrollHeight + text.offsetHeight - text.clientHeight}px`;
  }
}
