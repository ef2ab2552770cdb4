// Reads a reply aloud in the server's voice, starting with its first sentence.

import { pieces, request } from "./api.js";
import { notify, sleep, smallButton } from "./dom.js";

const RATE = 24_000;
const LONGEST = 20_000; // the route's limit

let speaking = null; // the AbortController of the one reply that is being read

export function stopSpeaking() {
  speaking?.abort();
}

/** Schedules 16-bit samples, and gives the time at which they end. */
function schedule(audio, bytes, start) {
  const samples = new Int16Array(bytes.buffer, 0, bytes.length >> 1);
  if (!samples.length) return start;
  const buffer = new AudioBuffer({ length: samples.length, sampleRate: RATE });
  buffer.copyToChannel(Float32Array.from(samples, (sample) => sample / 32768), 0);
  const source = new AudioBufferSourceNode(audio, { buffer });
  source.connect(audio.destination);
  start = Math.max(start, audio.currentTime + 0.05);
  source.start(start);
  return start + buffer.duration;
}

async function speak(text, signal) {
  // Made within the tap, or a phone stays silent. So does an iPhone on mute, unless this is "playback".
  const audio = new AudioContext({ sampleRate: RATE });
  if (navigator.audioSession) navigator.audioSession.type = "playback";
  try {
    const input = text.slice(0, LONGEST);
    if (input !== text) notify(`Only the first ${LONGEST.toLocaleString()} characters are read.`);
    const response = await request("POST", "/v1/audio/speech", { input, response_format: "pcm" }, signal);
    let [end, halfSample] = [0, []];
    for await (const piece of pieces(response)) {
      const bytes = new Uint8Array(halfSample.length + piece.length);
      bytes.set(halfSample);
      bytes.set(piece, halfSample.length);
      halfSample = bytes.slice(bytes.length & ~1);
      end = schedule(audio, bytes, end);
    }
    while (audio.currentTime < end && !signal.aborted) await sleep(100);
  } finally {
    audio.close();
    if (navigator.audioSession) navigator.audioSession.type = "auto";
  }
}

export function readAloudButton(text) {
  let own = null;
  const button = smallButton("Read aloud", async () => {
    stopSpeaking();
    if (own) return;
    speaking = own = new AbortController();
    button.textContent = "Stop reading";
    await speak(text(), own.signal).catch((error) => own.signal.aborted || notify(error.message));
    button.textContent = "Read aloud";
    own = null;
  });
  return button;
}
