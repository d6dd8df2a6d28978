import cluster, { type Worker } from 'node:cluster';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import type { BirpcReturn } from 'birpc';
import pTimeout from 'p-timeout';
import { SetupError } from '../../shared/errors.js';
import type { Runtime } from '../../shared/runtime.js';
import type { Coordinator } from '../coordinator.js';
import type { ServerCertificate } from '../login/tls.js';
import type { WirePorts } from '../ports.js';
import { type MainCalls, openChannel, type WorkerCalls } from './channel.js';

const RESTART_AFTER_MS = 200;
const RETRY_START_AFTER_MS = 1_000;
const PING_EVERY_MS = 1_000;
/** A frozen worker holds backends and clients that others need, so it is killed and replaced. */
const PINGS_UNTIL_FROZEN = 10;
const ANSWER_WAIT_MS = 2_000;
/** Beyond the time for draining. */
const EXIT_WAIT_MS = 5_000;

type WorkerChannel = BirpcReturn<WorkerCalls, MainCalls>;

/** Keeps `TENANTRY_WORKERS` processes serving the wire ports. New connections go to each in turn. */
export class Supervisor implements WirePorts {
  readonly #workers = new Map<Worker, WorkerChannel>();
  #stopping = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly coordinator: Coordinator,
    private certificate: ServerCertificate,
  ) {}

  async start(): Promise<void> {
    cluster.setupPrimary({ exec: fileURLToPath(new URL('worker.js', import.meta.url)), args: [] });
    try {
      await Promise.all(Array.from({ length: this.runtime.config.workers }, () => this.#fork()));
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  useCertificate(certificate: ServerCertificate): void {
    this.certificate = certificate;
    for (const channel of this.#workers.values()) channel.useCertificate(certificate);
  }

  /** The figures of each worker that answers in time. */
  metrics(): Promise<object[][]> {
    return Promise.all([...this.#workers.values()].map((channel) => answerOr([], channel.metrics())));
  }

  /** Resolves once the workers have drained their clients and ended. */
  async close(): Promise<void> {
    this.#stopping = true;
    const stopping = [...this.#workers].map(async ([worker, channel]) => {
      const patienceMs = this.runtime.config.drainTimeoutMs + EXIT_WAIT_MS;
      const deadline = setTimeout(() => worker.process.kill('SIGKILL'), patienceMs);
      channel.stop();
      await new Promise((resolve) => worker.once('exit', resolve));
      clearTimeout(deadline);
    });
    await Promise.all(stopping);
  }

  /** Resolves once the new worker listens. From then on it is replaced if it ends. */
  async #fork(): Promise<void> {
    const { config, vault, homeId, catalogConnection, log } = this.runtime;
    const worker = cluster.fork().on('error', (error) => log.warn({ err: error }, 'cannot reach a worker'));
    const { leave, ...link } = this.coordinator.join({
      allot: (allotment) => channel.allot(allotment),
      cancel: (key) => answerOr(false, channel.cancel(key)),
      answer: (question) => answerOr([], channel.answer(question)),
    });
    const channel: WorkerChannel = openChannel<WorkerCalls, MainCalls>(
      worker,
      {
        ...link,
        orders: () => ({
          seed: { config, masterKey: vault.newestKey, homeId, catalogConnection },
          certificate: this.certificate,
        }),
        started: (problem) => worker.emit('started', problem),
      },
      ['allot', 'useCertificate', 'stop'],
    );
    this.#workers.set(worker, channel);
    // Its last messages may be read after its exit is seen, so its claims end only when both have happened.
    worker.process.once('close', leave);
    worker.once('exit', () => {
      this.#workers.delete(worker);
      worker.emit('started', 'A proxy worker ended while it was starting.');
    });

    const [problem] = await once(worker, 'started');
    if (problem) {
      worker.process.kill('SIGKILL');
      throw new SetupError(problem);
    }
    // It missed any renewal or stop that came while it was starting.
    channel.useCertificate(this.certificate);
    if (this.#stopping) channel.stop();
    this.#watch(worker, channel);
  }

  #watch(worker: Worker, channel: WorkerChannel): void {
    let unanswered = 0;
    const pings = setInterval(async () => {
      if (unanswered++ >= PINGS_UNTIL_FROZEN) worker.process.kill('SIGKILL');
      await channel.ping().catch(() => {});
      unanswered = 0;
    }, PING_EVERY_MS).unref();
    worker.once('exit', (code, signal) => {
      clearInterval(pings);
      this.#replaceAfter(RESTART_AFTER_MS, { worker: worker.process.pid, code, signal });
    });
  }

  #replaceAfter(delayMs: number, cause: object): void {
    setTimeout(() => {
      if (this.#stopping) return;
      this.runtime.log.warn(cause, 'a proxy worker ended; starting another');
      this.#fork().catch((error) => this.#replaceAfter(RETRY_START_AFTER_MS, { err: error }));
    }, delayMs).unref();
  }
}

function answerOr<Answer>(fallback: Answer, answer: Promise<Answer>): Promise<Answer> {
  return pTimeout(answer, { milliseconds: ANSWER_WAIT_MS }).catch(() => fallback);
}
