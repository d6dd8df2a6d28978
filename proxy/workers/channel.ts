import { messageOf } from '../../shared/errors.js';

type Methods<Api> = { [Name in keyof Api]: (...args: never[]) => unknown };

type Envelope =
  { method: string; args: unknown[]; id?: number } | { answers: number; result?: unknown; error?: string };

/** A cluster worker as its parent sees it, or `process` as the worker sees it. */
interface Endpoint {
  send(message: Envelope, sent: (error: Error | null) => void): unknown;
  on(event: 'message', listener: (message: Envelope) => void): unknown;
  on(event: 'disconnect', listener: () => void): unknown;
}

/** Typed calls between the main process and a worker, in both directions. Values travel as JSON. */
export class Channel<Remote extends Methods<Remote>, Local extends Methods<Local>> {
  readonly #calls = new Map<number, { resolve(result: never): void; reject(error: Error): void }>();
  #nextId = 0;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly local: Local,
  ) {
    endpoint.on('message', (message) => this.#receive(message));
    endpoint.on('disconnect', () => {
      for (const call of this.#calls.values()) call.reject(new Error('The other process has ended.'));
    });
  }

  /** Expects no answer, and is lost if the other process has ended. */
  tell<Name extends keyof Remote & string>(method: Name, ...args: Parameters<Remote[Name]>): void {
    this.endpoint.send({ method, args }, () => {});
  }

  ask<Name extends keyof Remote & string>(
    method: Name,
    ...args: Parameters<Remote[Name]>
  ): Promise<Awaited<ReturnType<Remote[Name]>>> {
    const id = ++this.#nextId;
    return new Promise<never>((resolve, reject) => {
      this.#calls.set(id, { resolve, reject });
      this.endpoint.send({ method, args, id }, (error) => error && reject(error));
    }).finally(() => this.#calls.delete(id));
  }

  async #receive(message: Envelope): Promise<void> {
    if ('answers' in message) {
      const { answers, result, error } = message;
      if (error !== undefined) this.#calls.get(answers)?.reject(new Error(error));
      else this.#calls.get(answers)?.resolve(result as never);
      return;
    }
    const { method, args, id } = message;
    const run = async (): Promise<unknown> => this.local[method as keyof Local](...(args as never[]));
    if (id === undefined) return void run();
    const answer = await run().then(
      (result) => ({ result }),
      (error) => ({ error: messageOf(error) }),
    );
    this.endpoint.send({ answers: id, ...answer }, () => {});
  }
}
