// Dictation: records, and has the server write it down. The browser's own recognition may use a cloud.

import { call } from "./api.js";
import { $, announce, notify } from "./dom.js";

const INSECURE =
  "Browsers allow a microphone only over HTTPS, or on the PC itself. " +
  "Share the server to get HTTPS, or use your keyboard's dictation key.";
const NO_MODEL = "The PC has no model that hears. Its owner can add one: appliance models pull whisper-small";
const REFUSALS = {
  NotAllowedError: "The browser was not allowed to use the microphone. Allow it in this site's settings.",
  NotFoundError: "This device has no microphone.",
};

async function startRecording() {
  if (!isSecureContext) throw new Error(INSECURE);
  if (!navigator.mediaDevices || !window.MediaRecorder) throw new Error("This browser cannot record sound.");
  const { data: models } = await call("GET", "/v1/models");
  if (!models.some((model) => model.tasks.includes("transcription"))) throw new Error(NO_MODEL);
  const recorder = new MediaRecorder(await navigator.mediaDevices.getUserMedia({ audio: true }));
  recorder.start();
  return recorder;
}

async function transcribe(recording) {
  const form = new FormData();
  form.append("file", recording, "dictation");
  const words = (await call("POST", "/v1/audio/transcriptions", form)).text.trim();
  if (!words) throw new Error("No words were heard.");
  return words;
}

function show(state) {
  $("text").placeholder = state;
  announce(state);
}

/** One tap starts it, and another ends it. */
export function setUpDictation(onWords) {
  const button = $("dictate");
  async function dictate() {
    button.onclick = null;
    notify("");
    try {
      const recorder = await startRecording();
      button.onclick = () => recorder.stop();
      button.setAttribute("aria-pressed", "true");
      show("Listening…");
      const { data } = await new Promise((resolve) => (recorder.ondataavailable = resolve));
      for (const track of recorder.stream.getTracks()) track.stop();
      button.setAttribute("aria-pressed", "false");
      show("Writing it down…");
      const words = await transcribe(data);
      onWords(words);
      announce(words);
    } catch (error) {
      notify(REFUSALS[error.name] ?? error.message);
    }
    $("text").placeholder = "Message";
    button.onclick = dictate;
  }
  button.onclick = dictate;
}
