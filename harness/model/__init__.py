"""A model of Kafka and of its clients, on virtual time. tests/simulation/test_contract.py holds it to the real ones.

It is one broker that loses no data, with classic cooperative groups. It has no ACLs, static members or replicas.
"""
