// Receives one reply, and takes it up again where a lost connection left it.

import { events, request } from "./api.js";
import { completionRequest } from "./conversation.js";
import { notify, sleep } from "./dom.js";

export const INTERRUPTED = "Interrupted."; // what a closed tab leaves in the saved chat
const CUT_OFF = "Cut off: it reached the limit on length, or the context is full.";
const NOT_REPEATED = "The connection was lost after a tool had started, so the reply was not repeated.";
const SILENT_SECONDS = 20; // the server sends something every 10
const MAX_RETRIES = 20;
const RETRY_MILLISECONDS = 2000;

export class Reply {
  doing = "…"; // in words, what it is waiting for
  progress = null; // of a tool, from 0 to 1
  accepted = false; // whether the server has begun to answer
  usedTools = false; // then it is never asked for again
  #stopped = false;
  #gap = ""; // between what was said before a call and after
  #failures = 0;
  #connection = new AbortController();

  /** Fills in the chat's last message. `approval` answers the call that it waits on. */
  constructor(chat, approval, onChange) {
    Object.assign(this, { chat, approval, onChange, message: chat.messages.at(-1) });
  }

  stop() {
    this.#stopped = true;
    this.#connection.abort();
  }

  /** Throws if the server refuses outright. Any later failure becomes the message's note. */
  async receive() {
    this.message.note = INTERRUPTED;
    while (!this.#stopped) {
      try {
        this.message.note = await this.#attempt();
        return;
      } catch (error) {
        if (this.#stopped) break;
        if (error.status !== 0 && !this.accepted) throw error;
        // A server that has just come back may still be loading its model.
        const mayPass = error.status === 0 || error.status === 503;
        if (!mayPass || this.usedTools || ++this.#failures > MAX_RETRIES) {
          this.message.note = mayPass && this.usedTools ? NOT_REPEATED : error.message;
          return;
        }
        await this.#waitToRetry();
      }
    }
    this.message.note = "Stopped.";
  }

  async #waitToRetry() {
    this.#show("The connection was lost. Trying again…");
    if (this.#failures > 1) await sleep(RETRY_MILLISECONDS);
    while (document.hidden && this.#failures > 1 && !this.#stopped) await sleep(250);
  }

  /** The note that it ends with. */
  async #attempt() {
    const connection = (this.#connection = new AbortController());
    // After sleep, a connection may be dead without ever failing. Before its answer begins, the server is
    // rightly silent while a model loads, so that counts only on a retry, or once the page has been hidden.
    let [silence, counts] = [0, this.#failures > 0];
    const watchdog = setInterval(() => counts && ++silence > SILENT_SECONDS && connection.abort(), 1000);
    const onHidden = () => (counts = true);
    document.addEventListener("visibilitychange", onHidden);
    try {
      const body = await completionRequest(this.chat, this.approval);
      const response = await request("POST", "/v1/chat/completions", body, connection.signal);
      if (!this.message.content && !this.approval) this.message.reasoning = ""; // thinking cannot be continued
      this.message.approval_request = null;
      this.usedTools ||= Boolean(this.approval);
      this.#gap = this.approval && this.message.content ? "\n\n" : "";
      this.accepted = counts = true;
      let note = "";
      for await (const chunk of events(response)) {
        silence = 0;
        if (chunk) this.#add(chunk);
        if (chunk?.input_warnings?.length) notify(chunk.input_warnings.map(({ message }) => message).join(" "));
        if (chunk?.choices[0]?.finish_reason === "length") note = CUT_OFF;
      }
      return note;
    } finally {
      clearInterval(watchdog);
      document.removeEventListener("visibilitychange", onHidden);
    }
  }

  #add({ choices, sogni_tool_progress: step, sogni_tool_results: results, tool_messages: history, tool_approval_request: asked }) {
    if (history) this.message.tool_messages = [...history, { role: "assistant", content: "" }]; // what is said next follows them
    if (asked) this.message.approval_request = asked;
    const { content = "", reasoning_content: reasoning = "", role } = choices[0]?.delta ?? {};
    if (!(content || reasoning || role || step || results)) return; // a keep-alive must not hide a tool's progress
    if (content) this.#failures = 0;
    this.usedTools ||= Boolean(step || results);
    if (content) [this.message.content, this.#gap] = [this.message.content + this.#gap + content, ""];
    this.message.reasoning += reasoning;
    const last = this.message.tool_messages.at(-1);
    if (last && content) last.content = (last.content + content).trimStart();
    if (last && reasoning) last.reasoning_content = ((last.reasoning_content ?? "") + reasoning).trimStart();
    this.message.tool_results.push(...(results ?? []));
    if (step) this.#show(`Running ${step.tool}`, step.progress);
    else this.#show(content ? "" : "…");
  }

  #show(doing, progress = null) {
    Object.assign(this, { doing, progress });
    this.onChange();
  }
}
