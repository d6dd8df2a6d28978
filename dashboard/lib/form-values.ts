/** What a submitted form holds, by the names of its fields. */
export class FormValues {
  readonly #data: FormData;

  constructor(form: HTMLFormElement) {
    this.#data = new FormData(form);
  }

  /** Exactly as it was typed. */
  raw(name: string): string {
    return String(this.#data.get(name) ?? '');
  }

  text<Value extends string = string>(name: string): Value {
    return this.raw(name).trim() as Value;
  }

  optional(name: string): string | undefined {
    return this.text(name) || undefined;
  }

  number(name: string): number | undefined {
    return this.text(name) ? Number(this.text(name)) : undefined;
  }

  checked(name: string): boolean {
    return this.#data.has(name);
  }

  /** The ticked boxes of that name, or the words typed into it, parted by commas or white space. */
  list<Value extends string = string>(name: string): Value[] {
    return this.#data
      .getAll(name)
      .flatMap((value) => String(value).split(/[\s,]+/))
      .filter(Boolean) as Value[];
  }
}
