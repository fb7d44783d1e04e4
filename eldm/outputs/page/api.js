// Requests to the service.

const TIMEOUT_MS = 20000;

export class Refused extends Error {}

export async function get(path, timeoutMs = TIMEOUT_MS) {
  const response = await fetch(`api/v1/${path}`, { signal: AbortSignal.timeout(timeoutMs) });
  if (response.ok) return response.json();
  const { error } = await response.json().catch(() => ({}));
  throw error ? new Refused(error) : new Error(response.statusText);
}

// One question to the service, with its latest answer. An answer is never shown for another question than its own.
export class Question {
  #path = null;
  #askedAt = -Infinity;
  #isWaiting = false;
  #onAnswer;
  answer = null;
  error = null;

  constructor(onAnswer) {
    this.#onAnswer = onAnswer;
  }

  // Asks again if the last answer is older than `maxAgeS`. If the service is away, that answer stays.
  ask(path, maxAgeS) {
    if (path !== this.#path) [this.#path, this.answer, this.error] = [path, null, null];
    else if (this.#isWaiting || (performance.now() - this.#askedAt < 1000 * (this.error ? 2 : maxAgeS))) return;
    const askedAt = (this.#askedAt = performance.now());
    this.#isWaiting = path !== null;
    if (path === null) return;
    const settle = (answer, error) => {
      if (askedAt !== this.#askedAt || path !== this.#path) return;
      [this.answer, this.error, this.#isWaiting] = [answer, error, false];
      this.#onAnswer();
    };
    get(path).then(
      (answer) => settle(answer, null),
      (error) => (error instanceof Refused ? settle(null, error.message) : settle(this.answer, "the service does not answer")),
    );
  }
}
