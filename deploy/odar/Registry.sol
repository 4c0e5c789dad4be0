// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

/// @title ODAR registry
/// @author The Shrike project
/// @notice Holds resolvers' authenticity objects, under the SHA-256 digest of each address or name.
contract Registry {
    struct Entry {
        bytes object;
        bool revoked;
    }

    /// @notice The one account that may write.
    address public immutable OWNER;

    mapping(bytes32 key => bytes32 id) private identities;
    mapping(bytes32 id => Entry entry) private entries;

    error NotOwner();

    modifier onlyOwner() {
        if (msg.sender != OWNER) revert NotOwner();
        _;
    }

    constructor() {
        OWNER = msg.sender;
    }

    /// @notice Replaces an identity's object, also under keys that it had before, and lifts any revocation.
    /// @param id The digest of its resolver-id.
    /// @param keys The digests of its addresses and names.
    /// @param object Its signed text.
    function publish(bytes32 id, bytes32[] calldata keys, bytes calldata object) external onlyOwner {
        entries[id] = Entry({object: object, revoked: false});
        for (uint256 i = 0; i < keys.length; ++i) {
            identities[keys[i]] = id;
        }
    }

    /// @notice Marks an identity as revoked, under every key that leads to it.
    /// @param id The digest of its resolver-id.
    function revoke(bytes32 id) external onlyOwner {
        entries[id].revoked = true;
    }

    /// @notice Reads what stands under a key.
    /// @param key The digest of an address or name.
    /// @return revoked Whether it is revoked.
    /// @return object The object, which is empty if there is none.
    function lookUp(bytes32 key) external view returns (bool revoked, bytes memory object) {
        Entry storage entry = entries[identities[key]];
        return (entry.revoked, entry.object);
    }
}
