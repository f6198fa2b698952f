"""A cluster that answers the gateway's commands with no Ray. It places actors as Ray does: each
waiting actor, oldest first, goes to a node that has room for it. All else is the real back end."""

import heapq
import itertools
import pickle
import random
import threading
from collections import Counter, deque
from functools import partial

from paropt.backends.base import Reply
from paropt.backends.ray.actors import Actors
from paropt.backends.ray.gateway import Registry
from paropt.backends.ray.nodes import Capacity, ClusterState, fitting
from paropt.backends.ray.proxy import ActorReport


class SimulatedRay:
    """Other programs hold ``taken`` on each node. An actor starts in ``start_up`` seconds."""

    def __init__(self, nodes, clock, taken=None, start_up=1.0):
        self.nodes, self.clock, self.start_up = nodes, clock, start_up
        self.free = {node: Counter(offer) for node, offer in nodes.items()}
        for node, amounts in (taken or {}).items():
            self.free[node].subtract(amounts)
        self.registry, self.lock, self.dice = Registry(), threading.Lock(), random.Random(0)
        self.waiting, self.has_changed = {}, False
        self._agenda, self._order = [], itertools.count()

    def backend(self, needs, seconds, workers=None):
        """The back end of a new study, whose points take about so many seconds, and its session."""
        session = Session(self, needs, seconds)
        return Actors(None, session, Capacity(needs, None, False), workers), session

    def later(self, seconds, action):
        heapq.heappush(self._agenda, (self.clock() + seconds, next(self._order), action))

    def advance(self):
        while self._agenda and self._agenda[0][0] <= self.clock():
            heapq.heappop(self._agenda)[2]()
        room = {}
        for session, number in list(self.waiting) if self.has_changed else ():
            if session not in room:
                room[session] = [n for n, free in self.free.items() if fitting(session.needs, free)]
                self.dice.shuffle(room[session])
            while room[session] and not fitting(session.needs, self.free[room[session][-1]]):
                room[session].pop()
            if room[session]:
                del self.waiting[session, number]
                session.place(number, room[session][-1])
        self.has_changed = False


class Session:
    is_private = False

    def __init__(self, ray, needs, seconds):
        self.ray, self.needs, self.seconds = ray, needs, seconds
        self.commands, self.events = deque([("state",)]), deque()
        self.placed, self.running, self.cut_short, self.starts = {}, set(), 0, 0

    def send(self, *command):
        self.commands.append(command)

    def check(self):
        pass

    def receive(self, timeout, most):
        with self.ray.lock:
            while self.commands:
                name, *arguments = self.commands.popleft()
                getattr(self, name)(*arguments)
            self.ray.advance()
            return [self.events.popleft() for _ in range(int(min(most + 1, len(self.events))))]

    def close(self, run, patience):
        self.commands += [("post", run, None, False), *(("kill", each) for each in self.placed)]
        self.receive(0, 0)
        return []

    def state(self):
        nodes, free = self.ray.nodes, sum(self.ray.free.values(), Counter())
        self.events.append(
            ("state", None, ClusterState(nodes, dict(zip(nodes, nodes, strict=True)), free))
        )
        self.ray.later(1.0, self.state)

    def prepare(self, *_):
        pass

    def create(self, number, avoided):
        self.ray.waiting[self, number] = self.ray.has_changed = True

    def place(self, number, node):
        self.placed[number] = node
        self.starts += 1
        self.ray.free[node].subtract(self.needs)
        self.ray.later(self.ray.start_up, partial(self.tell, number, ActorReport(False, node=node)))

    def step(self, number, chunk):
        if chunk is None:
            return self.ray.later(0.5, partial(self.tell, number, ActorReport(True)))
        chunk, seconds = pickle.loads(chunk), self.seconds * self.ray.dice.uniform(0.5, 1.5)
        reply = Reply("", chunk.ids, [(float(x @ x), 0.0, seconds, None) for x in chunk.x])
        self.running.add(number)
        return self.ray.later(seconds, partial(self.tell, number, ActorReport(True, [reply])))

    def tell(self, number, report):
        self.running.discard(number)
        self.events.append(("actor", number, pickle.dumps(report)))

    def kill(self, number):
        self.cut_short += number in self.running
        self.ray.waiting.pop((self, number), None)
        if number in self.placed:
            self.ray.free[self.placed.pop(number)].update(self.needs)
            self.ray.has_changed = True

    def post(self, run, claim, may_start_registry):
        self.events.append(("claims", None, self.ray.registry.post(run, claim)))
