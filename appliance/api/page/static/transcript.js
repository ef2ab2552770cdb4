// The list of messages, which follows a growing reply unless the user has scrolled up.

import { $ } from "./dom.js";
import { QuestionView, ReplyView } from "./message.js";

const NEAR_END = 40; // pixels

export class Transcript {
  #views = new Map();
  #actions;
  #follows = true;

  constructor(actions) {
    this.#actions = actions;
    const scroller = $("scroller");
    let top = 0;
    scroller.onscroll = () => {
      const atEnd = scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight < NEAR_END;
      this.#follows = atEnd || (this.#follows && scroller.scrollTop >= top);
      top = scroller.scrollTop;
    };
    // Unfolding something must not scroll it away.
    scroller.addEventListener("click", (event) => event.target.closest("summary") && (this.#follows = false));
    const observer = new ResizeObserver(() => this.#follows && this.toEnd());
    observer.observe($("messages"));
    observer.observe(scroller); // the phone's keyboard shrinks it
  }

  toEnd() {
    this.#follows = true;
    $("scroller").scrollTop = $("scroller").scrollHeight;
  }

  viewOf(message) {
    return this.#views.get(message);
  }

  /** Messages only ever change from some point to the end, so new ones go last. */
  show(messages, reply) {
    for (const [message, view] of this.#views) {
      if (messages.includes(message)) continue;
      view.element.remove();
      this.#views.delete(message);
    }
    for (const message of messages) {
      if (!this.#views.has(message)) {
        const view = new (message.role === "user" ? QuestionView : ReplyView)(message, this.#actions);
        this.#views.set(message, view);
        $("messages").append(view.element);
      }
      this.viewOf(message).update(message === messages.at(-1), message === reply?.message ? reply : null);
    }
    $("messages").classList.toggle("busy", Boolean(reply));
  }
}
