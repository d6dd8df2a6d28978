import t from 'tap';
import { testContract } from '../contract/index.js';
import { redis } from './driver.js';

await testContract(t, redis);
