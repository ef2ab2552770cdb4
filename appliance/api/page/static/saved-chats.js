// The list of this key's saved chats.

import { call } from "./api.js";
import { $, ask, element, smallButton } from "./dom.js";

export function setUpSavedChats(actions) {
  let latest = null;
  const report = (error) => ($("chats-status").textContent = error.message);

  function item({ id, title }) {
    const name = title || "Untitled";
    const choose = () => actions.open(id).then(() => $("chats").close(), report);
    const remove = async () => {
      if (!(await ask(`Delete this chat?\n\n${name}`, "Delete"))) return;
      await actions.delete(id).then(list, report);
    };
    const opener = element("button", { className: "open", dir: "auto", onclick: choose }, name);
    opener.setAttribute("aria-current", id === actions.chat().id);
    return element("li", {}, opener, smallButton("Delete", remove, `Delete ${name}`));
  }

  async function list() {
    const query = $("search").value;
    const own = (latest = call("GET", `/app/conversations?${new URLSearchParams({ q: query })}`));
    try {
      const chats = await own;
      if (own !== latest) return; // a later search has begun
      $("chat-list").replaceChildren(...chats.map(item));
      $("chats-status").textContent = chats.length ? "" : query ? "No chat has these words." : "No chats yet.";
    } catch (error) {
      report(error);
    }
  }

  $("search").oninput = list;
  $("open-chats").onclick = () => {
    $("search").value = "";
    $("chats").showModal();
    list();
  };
}
