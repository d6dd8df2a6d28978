type Step =
  | { type: 'listen' | 'savepoint'; name: string }
  /** Without a name, every channel. */
  | { type: 'unlisten'; name: string | undefined };

/** One client's channels. As in PostgreSQL, LISTEN and UNLISTEN take effect when their transaction commits. */
export class ChannelChanges {
  /** Replaced, never changed. */
  committed: ReadonlySet<string> = new Set();
  #steps: Step[] = [];
  #failed = false;

  /** A statement has succeeded. `words` are its names and keywords, and `tag` is that of its CommandComplete. */
  completed(words: string[], tag: string, hasStar: boolean): void {
    const name = words.at(-1) ?? '';
    const savepoint = (): number =>
      this.#steps.findLastIndex((step) => step.type === 'savepoint' && step.name === name);
    this.#failed = false;
    if (words[0] === 'listen') this.#steps.push({ type: 'listen', name });
    else if (words[0] === 'unlisten') this.#steps.push({ type: 'unlisten', name: hasStar ? undefined : name });
    else if (tag === 'DISCARD ALL') this.committed = new Set();
    else if (tag === 'SAVEPOINT') this.#steps.push({ type: 'savepoint', name });
    else if (tag === 'RELEASE') {
      const from = savepoint();
      this.#steps = this.#steps.filter(({ type }, index) => index < from || type !== 'savepoint');
    } else if (tag === 'ROLLBACK') this.#steps.length = words.includes('to') ? savepoint() + 1 : 0;
    else if (tag === 'COMMIT') this.end();
  }

  failed(): void {
    this.#failed = true;
  }

  /** The transaction is over, and has committed unless the last thing in it was an error. */
  end(): void {
    const steps = this.#failed ? [] : this.#steps;
    this.#steps = [];
    this.#failed = false;
    if (steps.length === 0) return;
    const channels = new Set(this.committed);
    for (const { type, name } of steps) {
      if (name === undefined) channels.clear();
      else if (type === 'listen') channels.add(name);
      else if (type === 'unlisten') channels.delete(name);
    }
    this.committed = channels;
  }
}
