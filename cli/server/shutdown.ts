import pTimeout from 'p-timeout';
import type { Log } from '../../shared/log.js';

/** A second signal this soon is the same Ctrl-C, passed on by npm or a shell. */
const ECHO_MS = 1_000;
/** One step that hangs must not keep the later ones, such as stopping PostgreSQL, from running. */
const STEP_PATIENCE_MS = 45_000;

/** Undoes what start-up did, last first. */
export class Shutdown {
  readonly #steps: (() => unknown)[] = [];
  /** Resolves at the first signal to stop. A later one ends the process at once. */
  readonly requested: Promise<void>;

  constructor(private readonly log: Log) {
    this.requested = new Promise((resolve) => {
      let firstAt: number | undefined;
      for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
        process.on(signal, () => {
          firstAt ??= performance.now();
          if (signal === 'SIGINT' && performance.now() - firstAt > ECHO_MS) process.exit(130);
          resolve();
        });
      }
    });
  }

  readonly add = (step: () => unknown): void => {
    this.#steps.push(step);
  };

  async run(): Promise<void> {
    for (const step of this.#steps.toReversed()) {
      try {
        await pTimeout(Promise.resolve(step()), { milliseconds: STEP_PATIENCE_MS, message: false });
      } catch (error) {
        this.log.error({ err: error }, 'a step of shutdown failed');
      }
    }
  }
}
