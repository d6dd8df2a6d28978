import t from 'tap';
import { testContract } from '../contract/index.js';
import { mongodb } from './driver.js';

await testContract(t, mongodb);
