import { randomUUID } from 'node:crypto';
import pTimeout from 'p-timeout';
import type { Runtime } from '../shared/runtime.js';
import type { ClientReport, RouteQuestion } from './clients/questions.js';
import { announce } from './routing/announce.js';

const ANSWER_WAIT_MS = 1_000;
const MAX_OPEN_QUESTIONS = 1_000;
/** A notification holds 8,000 bytes, and a character of an answer takes two at most. */
const PART_LENGTH = 3_800;

interface OpenQuestion {
  /** What has come from the node that is answering. The parts of one answer arrive together, being one transaction. */
  text: string;
  take(reports: ClientReport[]): void;
}

/** Puts questions about clients to the other nodes, and answers theirs, over the catalog's notifications. */
export class OtherNodes {
  readonly #id = randomUUID();
  readonly #open = new Map<string, OpenQuestion>();
  #asked = 0;

  constructor(
    private readonly runtime: Runtime,
    answer: (question: RouteQuestion) => Promise<ClientReport[]>,
  ) {
    runtime.changes.on('change', async (topic, news) => {
      if (topic !== 'question' && topic !== 'answer') return;
      const id = news.slice(0, news.indexOf(' '));
      const body = news.slice(id.length + 1);
      if (topic === 'answer') this.#hear(id, body);
      else if (!id.startsWith(this.#id)) await this.#reply(id, await answer(JSON.parse(body)));
    });
  }

  /** Resolves once `count` nodes have answered, or with what has come in time. */
  async ask(question: RouteQuestion, count: number): Promise<ClientReport[]> {
    if (count === 0 || this.#open.size >= MAX_OPEN_QUESTIONS) return [];
    const id = `${this.#id}/${++this.#asked}`;
    const answers: ClientReport[][] = [];
    const answered = new Promise<void>((resolve) => {
      this.#open.set(id, { text: '', take: (reports) => answers.push(reports) >= count && resolve() });
    });
    void announce(this.runtime, [`question:${id} ${JSON.stringify(question)}`]);
    await pTimeout(answered, { milliseconds: ANSWER_WAIT_MS, message: false });
    this.#open.delete(id);
    return answers.flat();
  }

  /** A part is a count of the parts still to come, a space and a piece of the JSON. */
  #reply(id: string, reports: ClientReport[]): Promise<void> {
    const text = JSON.stringify(reports);
    const count = Math.ceil(text.length / PART_LENGTH);
    const part = (_: unknown, index: number): string =>
      `answer:${id} ${count - index - 1} ${text.slice(index * PART_LENGTH, (index + 1) * PART_LENGTH)}`;
    return announce(this.runtime, Array.from({ length: count }, part));
  }

  #hear(id: string, part: string): void {
    const open = this.#open.get(id);
    if (!open) return;
    open.text += part.slice(part.indexOf(' ') + 1);
    if (!part.startsWith('0 ')) return;
    open.take(JSON.parse(open.text));
    open.text = '';
  }
}
