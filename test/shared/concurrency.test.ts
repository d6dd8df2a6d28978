import { setImmediate } from 'node:timers/promises';
import t from 'tap';
import { KeyedSemaphore } from '../../shared/concurrency.js';

t.test('no more tasks run at once under a key than its limit, also after it has been idle', async (t) => {
  const turns = new KeyedSemaphore();
  for (const round of ['first', 'second']) {
    let [running, most] = [0, 0];
    const task = async () => {
      most = Math.max(most, ++running);
      await setImmediate();
      running--;
    };
    await Promise.all(Array.from({ length: 10 }, () => turns.take('key', 2, task)));
    t.equal(most, 2, round);
  }
});
