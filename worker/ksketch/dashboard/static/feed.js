// Keeps one answer of the JSON API up to date. Each feed goes at its own pace, so a slow one holds up no other.

const UNREACHABLE = "The dashboard's server does not answer. This is the last that it sent.";

export function address(route, parameters = {}) {
  const pairs = Object.entries(parameters).flatMap(([name, value]) => [value].flat().map(each => [name, each]));
  return `api/v1/${route}?${new URLSearchParams(pairs.filter(([, value]) => value != null && value !== ""))}`;
}

export class Feed {
  data = null;
  problem = null;
  // Whether `data` answers an earlier question. The page shows it dimmed until the new answer comes.
  isStale = false;
  isUnreachable = false;
  #wish = null;
  #timer;
  #request;

  // `pause` takes the last answer, and gives the milliseconds until the next request.
  constructor(onChange, pause) {
    this.onChange = onChange;
    this.pause = pause;
  }

  // A wish has a `url`. It may have a `preview`, which is a quicker one to show first, and a `subject`:
  // an answer about another subject is dropped at once.
  want(wish) {
    if (wish?.url === this.#wish?.url) return;
    if (!wish || wish.subject !== this.#wish?.subject) this.data = null;
    this.#wish = wish;
    this.problem = null;
    this.isStale = Boolean(wish);
    this.#start(wish?.preview);
  }

  get url() {
    return this.#wish?.url;
  }

  refresh() {
    this.#start();
  }

  #start(preview) {
    clearTimeout(this.#timer);
    this.#request?.abort();
    this.#request = new AbortController();
    if (this.#wish) this.#ask(preview, this.#request.signal);
  }

  async #ask(preview, signal) {
    const started = performance.now();
    for (const url of [preview, this.#wish.url].filter(Boolean)) {
      const reply = await fetch(url, { signal }).catch(() => null);
      const answer = await reply?.json().catch(() => null);
      if (signal.aborted) return;
      this.#take(reply, answer);
    }
    // An answer that is slow to make is asked for less often.
    const wait = Math.max(this.pause(this.data), 2 * (performance.now() - started));
    if (Number.isFinite(wait)) this.#timer = setTimeout(() => document.hidden || this.refresh(), wait);
  }

  #take(reply, answer) {
    this.isUnreachable = !reply;
    if (reply?.ok && answer) {
      this.data = answer;
      this.problem = null;
      this.isStale = false;
    } else {
      this.problem = reply ? (answer?.problem ?? `The dashboard's server failed (${reply.status}).`) : UNREACHABLE;
      if (this.isStale && reply) this.data = null;
    }
    this.onChange();
  }
}
