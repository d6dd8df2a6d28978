import { Outbox } from '../wire/outbox.js';
import type { BackendUser, Loss } from './backend.js';

/** A use of a backend by the pool itself, for no one client. */
export abstract class Errand implements BackendUser {
  readonly output = new Outbox();
  readonly pinned: boolean = false;

  abstract onTick(now: number): void;

  reword(): undefined {}
  beforeReady(): void {}
  onFinished(): void {}
  onProgress(): void {}
  onLost(_loss: Loss): void {}

  hear(_notification: Buffer): boolean {
    return false;
  }

  yieldIfPossible(): boolean {
    return false;
  }
}
