"""mail.py FOLDER: a mail server's writes. Each user has a maildir and a log, and all share
an SQLite index. A few users get most of the mail, and a full mailbox loses a message."""

import itertools
import os
import random
import sqlite3
import sys

USERS, MESSAGES, MAILBOX, BATCH = 1000, 120_000, 400, 100

os.chdir(sys.argv[1])
random.seed(1)
weights = list(itertools.accumulate((user + 1) ** -0.9 for user in range(USERS)))
mailboxes = [[] for _ in range(USERS)]
for user in range(USERS):
    os.makedirs(f"{user}/new")
    os.makedirs(f"{user}/cur")

index = sqlite3.connect("index.db")
index.executescript("""
    pragma journal_mode = wal;
    create table mail (id integer primary key, user, digest, seen, header);
    create index by_user on mail (user, id);
    create index by_digest on mail (digest);
""")

for message in range(MESSAGES):
    (user,) = random.choices(range(USERS), cum_weights=weights)
    mailbox = mailboxes[user]
    with open(f"{user}/new/{message}", "wb") as file:
        file.write(bytes(min(int(random.lognormvariate(8.7, 1.2)), 1 << 22)))
    with open(f"{user}/log", "ab") as file:
        file.write(bytes(200))
    index.execute("insert into mail values (?, ?, ?, 0, ?)", (message, user, random.randbytes(32), bytes(600)))
    mailbox.append([message, "new"])

    read = mailbox[-1 - int(random.expovariate(0.2)) % len(mailbox)]
    if read[1] == "new":
        read[1] = "cur"
        os.rename(f"{user}/new/{read[0]}", f"{user}/cur/{read[0]}")
        index.execute("update mail set seen = 1 where id = ?", (read[0],))
    if len(mailbox) > MAILBOX:
        old, folder = mailbox.pop(random.randrange(MAILBOX))
        os.remove(f"{user}/{folder}/{old}")
        index.execute("delete from mail where id = ?", (old,))
    if message % BATCH == BATCH - 1:
        index.commit()
        os.system("sync --file-system .")
index.close()
