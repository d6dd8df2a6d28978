import { Outbox } from '../wire/outbox.js';
import type { BackendUser } from './backend.js';

/** A use of a backend by the pool itself, for no one client. */
export abstract class Errand implements BackendUser {
  readonly output = new Outbox();
  readonly pinned = false;

  abstract onTick(now: number): void;

  reword(): undefined {}
  beforeReady(): void {}
  onFinished(): void {}
  onProgress(): void {}
  onLost(): void {}

  yieldIfPossible(): boolean {
    return false;
  }
}
